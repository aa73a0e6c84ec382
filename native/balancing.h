// A diagonal similarity that evens out rows and columns. `_algorithms/general/balancing.py` is the reference.
#pragma once

#include "matrix.h"

namespace jaxmatfun {

struct BalancingRule {
    int most_sweeps, slack_bits;
};

// Finds the d for which size(i, j) d[j] / d[i] has rows and columns of like size, and each row's largest entry then.
template <class Real, class Size>
void balance(int n, Size size, BalancingRule rule, Real floor, Real* d, Real* rows) {
    const Real limit = power_of_two<Real>(kTopExponent<Real> / 2 - 1);
    Scratch<Real> columns(n);
    std::fill_n(d, n, Real{1});
    for (int sweeps_left = rule.most_sweeps; sweeps_left > 0; --sweeps_left) {
        std::fill_n(rows, n, floor);
        std::fill(columns.begin(), columns.end(), floor);
        for (int i = 0; i < n; ++i) {
            for (int j = 0; j < n; ++j) {
                const Real entry = size(i, j) * (d[j] / d[i]);
                rows[i] = maximum(rows[i], entry);
                columns[j] = maximum(columns[j], entry);
            }
        }
        bool has_moved = false;
        for (int i = 0; i < n && sweeps_left > 1; ++i) {
            const int gap = exponent(rows[i]) - exponent(columns[i]);
            if (rows[i] == 0 || columns[i] == 0 || std::abs(gap) <= rule.slack_bits) continue;
            // All indices move at once, so each goes half of its way.
            const Real moved = std::clamp(d[i] * power_of_two<Real>(gap / 4), 1 / limit, limit);
            has_moved |= moved != d[i];
            d[i] = moved;
        }
        if (!has_moved) return;
    }
}

// D⁻¹ X D in each block of one member's block row, or D X D⁻¹ to undo that.
template <class L, class Real>
void rebalance(const Matrix<L>& x, int blocks, int member, const Real* d, bool undo) {
    if (std::all_of(d, d + x.rows, [](Real factor) { return factor == 1; })) return;
    for (int block = 0; block < blocks; ++block) {
        const Matrix<L> m = x.block(block);
        for (int i = 0; i < x.rows; ++i) {
            for (int j = 0; j < x.rows; ++j) {
                m.set_entry(i, j, member, m.entry(i, j, member) * (undo ? d[i] / d[j] : d[j] / d[i]));
            }
        }
    }
}

}  // namespace jaxmatfun
