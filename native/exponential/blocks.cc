// (given blocks..., the plan's decisions) -> the wanted blocks of exp(X): `Exponential.__call__`.
// `given` and `wanted` are places in the table. `variables` and `slack_bits` are for `Directions`.
#include <memory>

#include "../balancing.h"
#include "../directions.h"
#include "squaring.h"

namespace jaxmatfun {
namespace {

template <class L>
class Retraced {
   public:
    using V = typename L::V;
    using Real = typename L::Real;
    static constexpr int kGroupSize = L::kMembers;

    explicit Retraced(const Call& call)
        : call_(call),
          policy_(call.attributes),
          work_(policy_, Table::of(call), call.operand(0).rows, call.is_complex),
          given_(policy_.given),
          wanted_(policy_.wanted),
          directions_{policy_.variables, policy_.slack_bits} {}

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
    const Attributes& policy_;
    Squaring<L> work_;
    Span<std::int64_t> given_, wanted_;
    Directions<L> directions_;
    std::unique_ptr<Retraced<Alone<Real>>> alone_;  // for a member that takes steps
};

}  // namespace

void exponential_blocks(const Call& call) {
    const Table table = Table::checked(call);
    const Integers given = call.attributes.given, wanted = call.attributes.wanted;
    require(given.size == call.operand_count - 1 && are_within(given, 0, table.blocks()) &&
                wanted.size == call.result_count() && are_within(wanted, 0, table.blocks()),
            "the blocks do not fit the table");
    const Integers variables = call.attributes.variables;
    require(variables.size == table.blocks() && are_within(variables, 0, std::numeric_limits<int>::max()),
            "the variables do not fit the table");
    check_exponential(call, call.operand(call.operand_count - 1));
    run_in_a_layout<Retraced>(call, call.operand(0).rows, 10 * table.products());
}

}  // namespace jaxmatfun
