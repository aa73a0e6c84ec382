// What comes before and after LAPACK in `_algorithms/linalg/schur.py`, which is the reference.
//
// schur_input: (A) -> (A in block triangular order, or zero if it is not finite).
// schur_output: (A, LAPACK's T and Q for that) -> the fields of `SchurForm`.
#include <complex>

#include "../threads.h"
#include "structure.h"

namespace jaxmatfun {
namespace {

template <class Entry>
class Ordered {
   public:
    static constexpr int kGroupSize = 1;

    explicit Ordered(const Call& call) : call_(call), n_(call.operand(0).rows), structure_(call.operand(0).rows) {}

    void operator()(Group group) {
        Entry* const tame = call_.at<Entry>(call_.result(0), group.first);
        if (!permute(group, tame)) std::fill_n(tame, n_ * n_, Entry{});
    }

   protected:
    // Returns whether A is finite.
    bool permute(Group group, Entry* permuted) {
        const Entry* const a = call_.at<Entry>(call_.operand(0), group.first);
        structure_.find(
            [&](int i, int j) { return std::abs(std::real(a[i * n_ + j])) + std::abs(std::imag(a[i * n_ + j])); });
        for (int i = 0; i < n_; ++i) {
            for (int j = 0; j < n_; ++j) permuted[i * n_ + j] = a[structure_.order[i] * n_ + structure_.order[j]];
        }
        return std::all_of(a, a + n_ * n_,
                           [](Entry x) { return std::isfinite(std::real(x)) && std::isfinite(std::imag(x)); });
    }

    const Call& call_;
    std::ptrdiff_t n_;
    TriangularOrder structure_;
};

template <class Entry>
class Finished : public Ordered<Entry> {
   public:
    using Real = decltype(std::real(Entry{}));
    using Number = std::complex<Real>;
    using Ordered<Entry>::Ordered;

    void operator()(Group group) {
        Number *const t = result<Number>(0, group), *const q = result<Number>(1, group);
        bool* const is_exact = result<bool>(2, group);
        Entry* const coupled = result<Entry>(3, group);
        const Entry *const given_t = operand(1, group), *const given_q = operand(2, group);
        const bool is_finite = this->permute(group, coupled);
        std::copy_n(given_t, n_ * n_, t);
        for (int i = 0; i < n_; ++i) std::copy_n(given_q + i * n_, n_, q + structure_.order[i] * n_);
        if constexpr (std::is_same_v<Entry, Real>) split_pairs(given_t, t, q);
        if (!is_finite) std::fill_n(t, n_ * n_, Number{kNan<Real>, kNan<Real>});

        std::fill_n(is_exact, n_, false);
        for (int place = 0; place < n_; ++place) {
            const int i = structure_.order[place];
            if (structure_.is_isolated[i] == 0) continue;
            coupled[place * (n_ + 1)] = 1;
            for (int j = 0; j < n_; ++j) is_exact[j] |= q[i * n_ + j] != Number{};
        }
    }

   private:
    using Ordered<Entry>::call_;
    using Ordered<Entry>::n_;
    using Ordered<Entry>::structure_;

    const Entry* operand(int i, Group group) const { return call_.template at<Entry>(call_.operand(i), group.first); }

    template <class T>
    T* result(int i, Group group) const {
        return call_.template at<T>(call_.result(i), group.first);
    }

    // LAPACK's 2 × 2 blocks are [[a, b], [c, a]] with bc < 0, whose eigenvector is (√|b| sign b, i√|c|).
    void split_pairs(const Real* real_t, Number* t, Number* q) const {
        for (std::ptrdiff_t k = 0; k + 1 < n_; ++k) {
            const std::ptrdiff_t first = k * (n_ + 1), second = first + n_ + 1;
            const Real b = real_t[first + 1], c = real_t[second - 1];
            if (c == 0) continue;
            const Real root_b = std::sqrt(std::abs(b)), root_c = std::sqrt(std::abs(c));
            const Real length = std::hypot(root_b, root_c), cosine = std::copysign(root_b, b) / length;
            const auto turn = [cosine](Number& x, Number& y, Real sine) {
                const Number old = x;
                x = old * cosine + Number(-y.imag(), y.real()) * sine;
                y = y * cosine + Number(-old.imag(), old.real()) * sine;
            };
            for (std::ptrdiff_t i = 0; i < n_; ++i) turn(q[i * n_ + k], q[i * n_ + k + 1], root_c / length);
            for (std::ptrdiff_t i = 0; i < k + 2; ++i) turn(t[i * n_ + k], t[i * n_ + k + 1], root_c / length);
            for (std::ptrdiff_t j = k; j < n_; ++j) turn(t[k * n_ + j], t[(k + 1) * n_ + j], -root_c / length);
            t[first] = {real_t[first], root_b * root_c};
            t[second] = {real_t[second], -root_b * root_c};
            t[second - 1] = 0;
        }
    }
};

template <template <class> class Worker>
void run_for_dtype(const Call& call) {
    const double operations = 30.0 * call.operand(0).rows * (call.operand(0).rows + 4);
    if (!call.is_complex)
        return call.is_double ? run<Worker<double>>(call, operations) : run<Worker<float>>(call, operations);
    call.is_double ? run<Worker<std::complex<double>>>(call, operations)
                   : run<Worker<std::complex<float>>>(call, operations);
}

}  // namespace

void schur_input(const Call& call) { run_for_dtype<Ordered>(call); }
void schur_output(const Call& call) { run_for_dtype<Finished>(call); }

}  // namespace jaxmatfun
