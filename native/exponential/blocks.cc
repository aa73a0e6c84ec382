// (given blocks..., the plan's decisions) -> the wanted blocks of exp(X): `Exponential.__call__`.
// The integers are lists: the table, the places of the given and of the wanted blocks, and what `Directions` takes.
#include <memory>

#include "../balancing.h"
#include "../directions.h"
#include "../kernels.h"
#include "squaring.h"

namespace jaxmatfun {
namespace {

template <class L>
class Retraced {
   public:
    using V = typename L::V;
    using Real = typename L::Real;
    static constexpr int kGroupSize = L::kMembers;

    explicit Retraced(const Call& call, Lists lists)
        : call_(call),
          policy_(call.policy<Policy>()),
          work_(policy_, Table::read(lists), call.operand(0).rows, call.is_complex),
          given_(lists.next()),
          wanted_(lists.next()),
          directions_{lists.next(), static_cast<int>(lists.next()[0])} {}

    explicit Retraced(const Call& call) : Retraced(call, Lists(call.integers)) {}

    void operator()(Group group) {
        const auto replaced = [&](int m) { return static_cast<int>(*decision(kReplaced, group, m)); };
        load(group);
        const V factor = numbers(kFactor, group), halvings = numbers(kHalvings, group);
        if (!L::kIsAcross && replaced(0) > 0) {
            work_.blocks.scale(work_.x, factor);
            work_.start_by_horner();
            work_.square_repeatedly(halvings - static_cast<Real>(replaced(0)));
            work_.step(replaced(0));
        } else {
            work_.find_powers();
            work_.start_from_powers(factor);
            work_.square_repeatedly(halvings);
        }
        store(group);
        for (int m = 0; L::kIsAcross && m < group.size; ++m) {
            if (replaced(m) == 0) continue;
            if (!alone_) alone_ = std::make_unique<Retraced<Alone<Real>>>(call_);
            (*alone_)(group.only(m));
        }
    }

   private:
    const Real* decision(Decision which, Group group, int member) const {
        return call_.at<Real>(call_.operand(static_cast<int>(given_.size)), group.member(member)) + which;
    }

    V numbers(Decision which, Group group) const {
        return L::for_members([&](int m) { return *decision(which, group, m); });
    }

    void rebalance_all(const Matrix<L>& x, Group group, bool undo) const {
        for (int m = 0; m < kGroupSize; ++m) {
            rebalance(x, work_.blocks.table.blocks(), m, decision(kBalancing, group, m), undo);
        }
    }

    void load(Group group) {
        const auto early = [&](int m) { return static_cast<int>(*decision(kEarly, group, m)); };
        if (given_.size < work_.blocks.table.blocks()) work_.blocks.clear(work_.x);
        for (int i = 0; i < given_.size; ++i) work_.x.block(given_[i]).load(call_, call_.operand(i), group);
        rebalance_all(work_.x, group, false);
        directions_.apply(work_.x, early);
        const V factor = L::for_members([&](int m) { return power_of_two<Real>(-early(m)); });
        if (any(factor != 1)) work_.blocks.scale(work_.x, factor);
    }

    void store(Group group) const {
        rebalance_all(work_.y, group, true);
        directions_.undo(work_.y);
        for (int i = 0; i < wanted_.size; ++i) work_.y.block(wanted_[i]).store(call_, call_.result(i), group);
    }

    const Call& call_;
    Policy policy_;
    Squaring<L> work_;
    Span<std::int64_t> given_, wanted_;
    Directions<L> directions_;
    std::unique_ptr<Retraced<Alone<Real>>> alone_;  // for a member that takes steps
};

}  // namespace

void exponential_blocks(const Call& call) {
    Lists lists(call.integers);
    run_in_a_layout<Retraced>(call, call.operand(0).rows, 10 * Table::read(lists).products());
}

}  // namespace jaxmatfun
