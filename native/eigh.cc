// (A) -> (rising eigenvalues, eigenvectors). The eigenvalues are NaN if A is not finite, or nothing converged.
#include "jacobi.h"
#include "numbers.h"
#include "ordering.h"
#include "tridiagonal.h"

namespace jaxmatfun {
namespace {

template <class Number>
class Eigh {
   public:
    using V = typename Traits<Number>::V;
    using Real = RealOf<V>;
    static constexpr int kGroupSize = kLanes<Real>;

    explicit Eigh(const Call& call)
        : call_(call),
          n_(call.operand(0).rows),
          a_(n_, n_),
          vectors_(n_, n_),
          values_(n_),
          tridiagonal_(n_ > kLargestForJacobi ? n_ : 0),
          ordering_(n_) {}

    void operator()(Group group) {
        a_.load(call_, call_.operand(0), group);
        const PowerOfTwo<Real> scale = a_.normalise(kHeight);
        const Mask<V> has_failed = n_ > kLargestForJacobi ? tridiagonal_.diagonalise(a_, values_.data(), vectors_)
                                                          : diagonalise_by_jacobi(a_, n_, values_.data(), vectors_);
        restore_lengths();
        ordering_.sort(values_.data(), true);
        for (V& value : values_) value = has_failed ? splat(kNan<Real>) : scale.times(value);
        ordering_.store_values(call_, call_.result(0), group, values_.data());
        ordering_.store_vectors(call_, call_.result(1), group, vectors_);
    }

   private:
    // As high as leaves the square of a few times the norm in range. A graded matrix's small entries then keep theirs.
    static constexpr int kHeight = kTopExponent<Real> / 2 - 12;

    // The rounding of each rotation's cosine has changed them.
    void restore_lengths() {
        for (int j = 0; j < n_; ++j) {
            Number* const x = vectors_[j];
            const V change = (1 - real(inner_product(x, x, n_))) / 2;
            for (int i = 0; i < n_; ++i) x[i] += x[i] * change;
        }
    }

    const Call& call_;
    int n_;
    Grid<Number> a_, vectors_;
    Scratch<V> values_;
    Tridiagonal<Number> tridiagonal_;
    Ordering<Number> ordering_;
};

}  // namespace

void eigh(const Call& call) {
    const double n = call.operand(0).rows;
    run_in_lanes<Eigh>(call, n * n * (8 * n + 200));
}

}  // namespace jaxmatfun
