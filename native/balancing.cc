// (the moduli of A's entries, whether to balance, the floor) -> the two columns of `balance`.
#include "balancing.h"

namespace jaxmatfun {
namespace {

template <class Real>
class Balancing {
   public:
    static constexpr int kGroupSize = 1;

    explicit Balancing(const Call& call) : call_(call) {}

    void operator()(Group group) const {
        const int n = call_.operand(0).rows;
        const Real* const sizes = call_.at<Real>(call_.operand(0), group.first);
        const Real floor = *call_.at<Real>(call_.operand(2), group.first);
        Real *const d = call_.at<Real>(call_.result(0), group.first), *const rows =
                                                                          call_.at<Real>(call_.result(1), group.first);
        std::fill_n(d, n, Real{1});
        std::fill_n(rows, n, floor);
        if (!*call_.at<bool>(call_.operand(1), group.first)) return;
        const BalancingRule rule{call_.attributes.most_sweeps, call_.attributes.slack_bits};
        balance(
            n, [&](int i, int j) { return sizes[i * n + j]; }, rule, floor, d, rows);
    }

   private:
    const Call& call_;
};

}  // namespace

void balancing(const Call& call) {
    const double operations = 4.0 * call.operand(0).rows * call.operand(0).rows;
    call.is_double ? run<Balancing<double>>(call, operations) : run<Balancing<float>>(call, operations);
}

}  // namespace jaxmatfun
