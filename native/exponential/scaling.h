// How often to halve A. `_algorithms/general/squaring/scaling.py` is the reference, and gives the reasons.
#pragma once

#include "../matrix.h"
#include "policy.h"
#include "squaring.h"

namespace jaxmatfun {

template <class L>
struct Shape {
    using V = typename L::V;

    V size;  // A's mean absolute row sum
    Mask<V> is_triangular, is_diagonal;

    explicit Shape(const Matrix<L>& a) : size(a.total(absolute<V>) / static_cast<typename L::Real>(a.rows)) {
        Mask<V> is_upper = V{} == 0, is_lower = is_upper;
        for (int i = 1; i < a.rows && any(is_upper | is_lower); ++i) {
            for (int j = 0; j < i; ++j) {
                for (int part = 0; part < a.parts; ++part) {
                    is_upper &= a.get(i, j, part) == 0;
                    is_lower &= a.get(j, i, part) == 0;
                }
            }
        }
        is_triangular = is_upper | is_lower;
        is_diagonal = is_upper & is_lower;
    }
};

// Whether no entry off the diagonal is negative, and one of the exponential's hangs on a long chain of them.
template <class L, class Real>
bool has_distant_states(const Attributes& policy, const Squaring<L>& powers, int member, Real size) {
    const int n = powers.x.rows;
    if (n <= policy.norm_order + 1) return false;
    const auto magnitude = [member](const Matrix<L>& m, int i, int j) {
        return std::abs(m.entry(i, j, member).real()) + std::abs(m.entry(i, j, member).imag());
    };
    Real norm = size;
    for (int i = 0; i < n; ++i) {
        for (int j = 0; j < n; ++j) {
            const auto entry = powers.x.entry(i, j, member);
            if (i != j && (entry.real() < 0 || entry.imag() != 0)) return false;
            norm = maximum(norm, magnitude(powers.x, i, j));
        }
    }
    const auto least = static_cast<Real>(std::pow(std::min(2.0 * norm, 1.0), policy.degree) * policy.faint_share);
    const Real unit = 1 / std::max(norm, Real{1});
    bool is_unreached = false, is_growing = false;
    for (int i = 0; i < n; ++i) {
        for (int j = 0; j < n; ++j) {
            if (i == j) continue;
            const Real one = magnitude(powers.x, i, j), two = magnitude(powers.square, i, j);
            const Real reach = unit * (one + unit * (two + unit * magnitude(powers.cube, i, j)));
            if (reach > 0 && reach < least) return true;
            is_unreached |= reach == 0;
            is_growing |= one + two == 0 && reach > 0;
        }
    }
    return is_unreached && is_growing;
}

// The halvings that come after the early ones, or NaN if A is not finite. The norm is that of A's cube at low orders.
template <class Real>
Real late_halvings(const Attributes& policy, int n, Real norm, int early, bool is_chained) {
    const double extra = (is_chained ? (policy.order + 1) * n - 1 : policy.order) - policy.norm_order;
    const Real margin = extra > 0 ? static_cast<Real>(extra / policy.norm_bound) * power_of_two<Real>(-early) : 0;
    const bool is_of_cube = policy.order == policy.cube_order;
    const double bound = is_of_cube ? policy.cube_bound * policy.cube_bound * policy.cube_bound : policy.norm_bound;
    Real excess = norm / static_cast<Real>(bound);
    if (margin > 0) excess = is_of_cube ? 4 * (excess + margin * margin * margin) : excess + margin;
    if (!std::isfinite(excess)) return kNan<Real>;
    return static_cast<Real>(std::max(is_of_cube ? (exponent(excess) + 3) / 3 : exponent(excess) + 1, 0));
}

}  // namespace jaxmatfun
