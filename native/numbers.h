// A real or a complex number in each lane, and matrices of those. The factorisations are written once for both.
#pragma once

#include "call.h"
#include "lanes.h"
#include "threads.h"
#include "vectors.h"

namespace jaxmatfun {

template <class V>
struct Complex {
    V re, im;

    friend Complex operator-(Complex x) { return {-x.re, -x.im}; }
    friend Complex operator+(Complex x, Complex y) { return {x.re + y.re, x.im + y.im}; }
    friend Complex operator-(Complex x, Complex y) { return {x.re - y.re, x.im - y.im}; }
    friend Complex operator*(Complex x, Complex y) { return {x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re}; }
    friend Complex operator*(Complex x, V y) { return {x.re * y, x.im * y}; }
    friend Complex operator/(Complex x, V y) { return {x.re / y, x.im / y}; }
    Complex& operator+=(Complex y) { return *this = *this + y; }
    Complex& operator-=(Complex y) { return *this = *this - y; }
};

template <class Number>
struct Traits {
    using V = Number;
    static constexpr int kParts = 1;
    static Number from_real(V x) { return x; }
};

template <class Part>
struct Traits<Complex<Part>> {
    using V = Part;
    static constexpr int kParts = 2;
    static Complex<V> from_real(V x) { return {x, V{}}; }
};

// clang-format off
template <class V> inline V real(V x) { return x; }
template <class V> inline V real(Complex<V> x) { return x.re; }
template <class V> inline V imag(V /*x*/) { return V{}; }
template <class V> inline V imag(Complex<V> x) { return x.im; }
template <class V> inline V conj(V x) { return x; }
template <class V> inline Complex<V> conj(Complex<V> x) { return {x.re, -x.im}; }
template <class V> inline V squared_modulus(V x) { return x * x; }
template <class V> inline V squared_modulus(Complex<V> x) { return x.re * x.re + x.im * x.im; }
template <class V> inline V modulus(V x) { return absolute(x); }
// Between |x| and √2 |x|.
template <class V> inline V magnitude(V x) { return absolute(x); }
template <class V> inline V magnitude(Complex<V> x) { return absolute(x.re) + absolute(x.im); }
// Between |x| / √2 and |x|, and never out of range.
template <class V> inline V larger_part(V x) { return absolute(x); }
template <class V> inline V larger_part(Complex<V> x) { return maximum(absolute(x.re), absolute(x.im)); }
template <class V> inline V where(Mask<V> mask, V x, V y) { return mask ? x : y; }
// clang-format on

template <class V>
inline Complex<V> where(Mask<V> mask, Complex<V> x, Complex<V> y) {
    return {mask ? x.re : y.re, mask ? x.im : y.im};
}

template <class M, class Number>
inline void exchange_where(M mask, Number& x, Number& y) {
    const Number old = x;
    x = where(mask, y, x);
    y = where(mask, old, y);
}

template <class V>
inline V modulus(Complex<V> x) {
    // Such as the terms of a complex f that is real on these eigenvalues.
    if (!any(x.im != 0)) return absolute(x.re);
    const V size = larger_part(x);
    return x.im == 0 ? absolute(x.re) : size * square_root(squared_modulus(x / size));
}

// Divides by one number many times.
template <class V>
struct Divisor {
    V value;

    explicit Divisor(V x) : value(x) {}
    friend V operator/(V x, const Divisor& y) { return x / y.value; }
};

// A complex one is first brought near one, so that its square stays in range.
template <class V>
struct Divisor<Complex<V>> {
    V size;
    Complex<V> factor;

    explicit Divisor(Complex<V> x) : size(larger_part(x)), factor(conj(x / size) / squared_modulus(x / size)) {}
    friend Complex<V> operator/(Complex<V> x, const Divisor& y) { return x * y.factor / y.size; }
};

// The sum of conj(x[i]) y[i], in four chains, as one would wait for each addition.
template <class Number>
inline Number inner_product(const Number* x, const Number* y, int count) {
    Number sums[4] = {};
    int i = 0;
    for (; i + 4 <= count; i += 4) {
#pragma GCC unroll 4
        for (int k = 0; k < 4; ++k) sums[k] += conj(x[i + k]) * y[i + k];
    }
    for (; i < count; ++i) sums[0] += conj(x[i]) * y[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// A matrix in each lane. grid[i] points to row i.
template <class Number>
class Grid {
   public:
    using V = typename Traits<Number>::V;
    using Real = RealOf<V>;

    Grid(int rows, int columns) : columns_(columns), entries_(static_cast<std::size_t>(rows) * columns) {}

    Number* operator[](int i) { return entries_.data() + static_cast<std::ptrdiff_t>(i) * columns_; }

    void load(const Call& call, const Array& array, Group group) { gather<Real>(call, array, group, parts(), size()); }
    void store(const Call& call, const Array& array, Group group) {
        scatter<Real>(call, array, group, parts(), size());
    }

    void set_identity() {
        std::fill(entries_.begin(), entries_.end(), Number{});
        for (int i = 0; i < columns_; ++i) (*this)[i][i] = Traits<Number>::from_real(splat(Real{1}));
    }

    // Brings the largest entry near 2^target, and returns the factor that undoes this. A matrix that is not finite
    // becomes zero, and its factor is NaN.
    PowerOfTwo<Real> normalise(int target) {
        V peak{}, zero_if_finite{};
        V* const x = parts();
        const int count = size();
        for (int i = 0; i < count; ++i) {
            peak = maximum(peak, absolute(x[i]));
            zero_if_finite += x[i] * 0;
        }
        const auto forth = PowerOfTwo<Real>::of([&](int lane) { return target - exponent(peak[lane]); });
        for (int i = 0; i < count; ++i) x[i] = zero_if_finite == 0 ? forth.times(x[i]) : V{};
        auto back = PowerOfTwo<Real>::of([&](int lane) { return exponent(peak[lane]) - target; });
        back.first += zero_if_finite;
        return back;
    }

   private:
    V* parts() { return reinterpret_cast<V*>(entries_.data()); }
    int size() const { return static_cast<int>(entries_.size()) * Traits<Number>::kParts; }

    int columns_;
    Scratch<Number> entries_;
};

// Runs Worker<Number> for the call's dtype.
template <template <class> class Worker>
void run_in_lanes(const Call& call, double real_operations) {
    if (call.is_complex) {
        const double operations = 4 * real_operations;
        return call.is_double ? run<Worker<Complex<Doubles>>>(call, operations)
                              : run<Worker<Complex<Floats>>>(call, operations);
    }
    call.is_double ? run<Worker<Doubles>>(call, real_operations) : run<Worker<Floats>>(call, real_operations);
}

}  // namespace jaxmatfun
