// (A) -> (exp(A), the decisions): `Exponential.plan`.
#include <optional>

#include "../balancing.h"
#include "doubt.h"
#include "scaling.h"
#include "squaring.h"

namespace jaxmatfun {
namespace {

template <class L>
class Plan {
   public:
    using V = typename L::V;
    using Real = typename L::Real;
    static constexpr int kGroupSize = L::kMembers;

    explicit Plan(const Call& call)
        : call_(call),
          policy_(call.attributes),
          n_(call.operand(0).rows),
          work_(policy_, Table::of_a_matrix(), n_, call.is_complex) {}

    void operator()(Group group) {
        work_.x.load(call_, call_.operand(0), group);
        const Shape<L> shape(work_.x);
        // Beyond this size the norm of the cube could overflow, so some halving has to come first.
        const Mask<V> is_huge = shape.size > power_of_two<Real>(policy_.safe_bits) / static_cast<Real>(n_);
        int early[kGroupSize] = {};
        for (int member = 0; member < group.size; ++member) {
            std::fill_n(decision(kBalancing, group, member), n_, Real{1});
        }
        if (any(is_huge)) halve_early(group, is_huge, early);

        work_.find_powers();
        const V norm = (policy_.order == policy_.cube_order ? work_.cube : work_.x).frobenius_norm();
        const Mask<V> is_chained = (shape.is_triangular & ~shape.is_diagonal) | is_huge;
        const V late = L::for_members([&](int m) {
            const bool is_long = is_chained[m] != 0 || has_distant_states(policy_, work_, m, shape.size[m]);
            return late_halvings(policy_, n_, norm[m], early[m], is_long);
        });
        const Mask<V> is_finite = late >= 0;
        const V factor = L::for_members(
            [&](int m) { return is_finite[m] != 0 ? power_of_two<Real>(-static_cast<int>(late[m])) : kNan<Real>; });
        const V halvings = is_finite ? late + L::for_members([&](int m) { return static_cast<Real>(early[m]); }) : V{};

        work_.start_from_powers(factor);
        const V hump = work_.square_repeatedly(halvings);
        const V peak = work_.y.peak();
        const Mask<V> cancels = hump / (static_cast<Real>(n_) * peak) > real(policy_.doubtful_cancellation);
        const Mask<V> is_doubtful = ((shape.size > real(policy_.doubtful_size)) | cancels) & ~shape.is_triangular &
                                    is_finite & (shape.size * 0 == 0);

        for (int m = 0; m < kGroupSize; ++m) {
            if (is_huge[m] != 0) rebalance(work_.y, 1, m, decision(kBalancing, group, m), true);
            if ((shape.is_triangular & is_finite)[m] != 0) take_exact_diagonal(group, m);
        }
        work_.y.store(call_, call_.result(0), group);
        for (int m = 0; m < group.size; ++m) {
            const int replaced =
                is_doubtful[m] != 0 ? judge(group, m, static_cast<int>(halvings[m]), cancels[m] != 0) : 0;
            const bool may_have_failed = !(peak[m] >= 0) || (is_doubtful | is_huge | shape.is_triangular)[m] != 0;
            Real* const decisions = decision(kEarly, group, m);
            decisions[kEarly] = static_cast<Real>(early[m]);
            // Through the factor, the derivatives are NaN wherever the value is.
            decisions[kFactor] = may_have_failed && has_nan(group, m) ? kNan<Real> : factor[m];
            decisions[kHalvings] = halvings[m];
            decisions[kReplaced] = static_cast<Real>(replaced);
        }
    }

   private:
    static Real real(double x) { return static_cast<Real>(x); }

    Real* decision(Decision which, Group group, int member) const {
        return call_.at<Real>(call_.result(1), group.member(member)) + which;
    }

    // That would flush the small entries of a badly scaled matrix, unless it is balanced.
    void halve_early(Group group, Mask<V> is_huge, int* early) const {
        const BalancingRule rule{policy_.most_sweeps, policy_.slack_bits};
        Scratch<Real> rows(n_);
        for (int m = 0; m < kGroupSize; ++m) {
            if (is_huge[m] == 0) continue;
            Real* const d = decision(kBalancing, group, m);
            balance(
                n_, [&](int i, int j) { return std::abs(work_.x.entry(i, j, m)); }, rule, Real{0}, d, rows.data());
            rebalance(work_.x, 1, m, d, false);
            const int bits_of_n = exponent(static_cast<Real>(n_)) + 1;
            early[m] =
                std::max(exponent(*std::max_element(rows.begin(), rows.end())) + 1 + bits_of_n - policy_.safe_bits, 0);
        }
        work_.blocks.scale(work_.x, L::for_members([&](int m) { return power_of_two<Real>(-early[m]); }));
    }

    void take_exact_diagonal(Group group, int member) const {
        const Real* const a = call_.at<Real>(call_.operand(0), group.member(member));
        for (int i = 0; i < n_; ++i) {
            const Real* const x = a + static_cast<std::ptrdiff_t>(i) * (n_ + 1) * work_.y.parts;
            work_.y.set_entry(i, i, member, call_.is_complex ? std::exp(std::complex(x[0], x[1])) : std::exp(x[0]));
        }
    }

    bool has_nan(Group group, int member) const {
        const Real* const value = call_.at<Real>(call_.result(0), group.member(member));
        return std::any_of(value, value + n_ * n_ * work_.y.parts, [](Real x) { return std::isnan(x); });
    }

    int judge(Group group, int member, int halvings, bool cancels) {
        Doubt<Real>& doubt = doubt_ ? *doubt_ : doubt_.emplace(policy_, n_, call_.is_complex);
        for (int i = 0; i < n_; ++i) {
            for (int j = 0; j < n_; ++j) doubt.halved.set_entry(i, j, 0, work_.x.entry(i, j, member));
        }
        doubt.value.load(call_, call_.result(0), group.only(member));
        const int replaced = doubt.judge(decision(kBalancing, group, member), halvings, cancels);
        doubt.value.store(call_, call_.result(0), group.only(member));
        return replaced;
    }

    const Call& call_;
    const Attributes& policy_;
    int n_;
    Squaring<L> work_;
    std::optional<Doubt<Real>> doubt_;
};

}  // namespace

void exponential_plan(const Call& call) {
    check_exponential(call, call.result(1));
    require(call.attributes.most_replaced < std::numeric_limits<int>::digits, "most_replaced is out of range");
    run_in_a_layout<Plan>(call, call.operand(0).rows, 10);
}

}  // namespace jaxmatfun
