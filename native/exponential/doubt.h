// An exponential that is in doubt: other roundings show its error, and single steps can take the last squarings'
// place. `_algorithms/general/squaring/doubt.py` and `_algorithms/general/judge.py` are the reference.
#pragma once

#include "../balancing.h"
#include "policy.h"
#include "squaring.h"

namespace jaxmatfun {

// For one member at a time. Put the balanced and halved matrix in `halved`, and its exponential in `value`.
template <class Real>
class Doubt {
   public:
    using L = Alone<Real>;

    Doubt(const Attributes& policy, int n, bool is_complex)
        : halved(n, n, is_complex),
          value(n, n, is_complex),
          policy_(policy),
          n_(n),
          work_(policy, Table::of_a_matrix(), n, is_complex) {}

    // Makes the value NaN if other roundings give another first digit. Returns how many squarings became steps.
    int judge(const Real* balancing, int halvings, bool cancels) {
        int replaced = 0;
        Real error = scatter(balancing, halvings, replaced);
        if (error > policy_.closeness && cancels && halvings > 0) {
            replaced = std::min(halvings, policy_.most_replaced);
            evaluate(0, balancing, halvings, replaced);
            work_.blocks.copy(value, work_.y);
            error = scatter(balancing, halvings, replaced);
        }
        if (error <= policy_.agreement) return replaced;
        work_.blocks.scale(value, splat(kNan<Real>));
        return 0;
    }

    Storage<L> halved, value;

   private:
    Real scatter(const Real* balancing, int halvings, int replaced) {
        Real most = 0;
        for (const Real sign : {Real{1}, Real{-1}}) {
            evaluate(sign, balancing, halvings, replaced);
            most = std::max(most, distance());
        }
        return most;
    }

    void evaluate(Real sign, const Real* balancing, int halvings, int replaced) {
        nudge(sign * static_cast<Real>(policy_.nudge));
        work_.start_by_horner();
        work_.square_repeatedly(splat(static_cast<Real>(halvings - replaced)));
        work_.step(replaced);
        rebalance(work_.y, 1, 0, balancing, true);
    }

    // The matrix as other roundings might have left it, in a fixed pattern.
    void nudge(Real amount) {
        work_.blocks.clear(work_.x);
        for (int i = 0; i < n_; ++i) {
            Real pairs = 0;
            for (int j = 0; j < n_; ++j) {
                const auto entry = halved.entry(i, j, 0);
                const auto pattern = static_cast<Real>(std::sin((i + 1) * (j + 2) * 12.9898 + i * 4.1414));
                work_.x.set_entry(i, j, 0, entry + entry * pattern * amount);
                pairs += std::abs(entry) * std::abs(halved.entry(j, i, 0));
            }
            work_.x.set_entry(i, i, 0, halved.entry(i, i, 0) + std::sqrt(pairs) * amount);
        }
    }

    // Of the last evaluation from the value, as a share of the value's size. It is infinite if either is not finite.
    Real distance() const {
        Real gap = 0, size = 0;
        for (int i = 0; i < n_; ++i) {
            for (int j = 0; j < n_; ++j) {
                const Real difference = std::abs(value.entry(i, j, 0) - work_.y.entry(i, j, 0));
                if (!std::isfinite(difference)) return std::numeric_limits<Real>::infinity();
                gap = std::max(gap, difference);
                size = std::max(size, std::abs(value.entry(i, j, 0)));
            }
        }
        // Numbers that are near underflow have fewer digits.
        return gap <= kLeastSquare<Real> ? 0 : gap / size;
    }

    const Attributes& policy_;
    int n_;
    Squaring<L> work_;
};

}  // namespace jaxmatfun
