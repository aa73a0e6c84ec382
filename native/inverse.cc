// (A) -> (A's inverse, log |det A|).
#include "inversion.h"

namespace jaxmatfun {
namespace {

template <class Number>
class Inverse {
   public:
    using V = typename Traits<Number>::V;
    using Real = RealOf<V>;
    static constexpr int kGroupSize = kLanes<Real>;

    explicit Inverse(const Call& call) : call_(call), n_(call.operand(0).rows), a_(n_, n_), inverse_(n_, n_) {}

    void operator()(Group group) {
        a_.load(call_, call_.operand(0), group);
        const V log_determinant = invert(n_, a_, inverse_);
        inverse_.store(call_, call_.result(0), group);
        scatter<Real>(call_, call_.result(1), group, &log_determinant, 1);
    }

   private:
    const Call& call_;
    int n_;
    Grid<Number> a_, inverse_;
};

}  // namespace

void inverse(const Call& call) {
    const double n = call.operand(0).rows;
    run_in_lanes<Inverse>(call, n * n * (3 * n + 40));
}

}  // namespace jaxmatfun
