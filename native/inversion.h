// Gaussian elimination with partial pivoting, a matrix in each lane.
#pragma once

#include "matrix.h"
#include "numbers.h"

namespace jaxmatfun {

// The logarithm of a product, with one call of `log`. The factors' exponents are summed apart, so nothing overflows.
template <class V>
class LogarithmOfProduct {
   public:
    using Real = RealOf<V>;

    void include(V modulus) {
        constexpr Bits<Real> mantissa = (Bits<Real>{1} << kMantissaBits<Real>)-1;
        const auto bits = bit_cast<Mask<V>>(modulus);
        exponents_ += (bits >> kMantissaBits<Real>)-(kTopExponent<Real> - 1);
        const V fraction = bit_cast<V>((bits & mantissa) | bit_cast<Mask<V>>(V{} + 1));
        // Zero, infinity and NaN have no exponent, and go into the product themselves.
        product_ *= ((modulus > 0) & (modulus * 0 == 0)) ? fraction : modulus;
    }

    V value() const {
        return by_lanes<Real>([&](int lane) {
            return std::log(product_[lane]) + static_cast<Real>(exponents_[lane]) * std::log(Real{2});
        });
    }

   private:
    V product_ = V{} + 1;
    Mask<V> exponents_{};
};

// In each lane, brings the row with the largest entry in column k to place k.
template <class Number>
void exchange_rows(int k, int n, Grid<Number>& a, Grid<Number>& x) {
    using V = typename Traits<Number>::V;
    V peak = larger_part(a[k][k]);
    Mask<V> best = Mask<V>{} + k;
    for (int i = k + 1; i < n; ++i) {
        const V size = larger_part(a[i][k]);
        best = size > peak ? Mask<V>{} + i : best;
        peak = maximum(peak, size);
    }
    for (int i = k + 1; i < n; ++i) {
        const Mask<V> is_best = best == i;
        if (!any(is_best)) continue;
        for (int j = k; j < n; ++j) exchange_where(is_best, a[k][j], a[i][j]);
        for (int j = 0; j < n; ++j) exchange_where(is_best, x[k][j], x[i][j]);
    }
}

// Overwrites A, puts its inverse in x, and returns log |det A|. The inverse is not finite if a pivot is zero.
template <class Number, class V = typename Traits<Number>::V>
V invert(int n, Grid<Number>& a, Grid<Number>& x) {
    LogarithmOfProduct<V> determinant;
    x.set_identity();
    for (int k = 0; k < n; ++k) {
        exchange_rows(k, n, a, x);
        const Divisor<Number> pivot(a[k][k]);
        determinant.include(modulus(a[k][k]));
        const Number *const of_a = a[k], *const of_x = x[k];
        for (int i = k + 1; i < n; ++i) {
            Number *const in_a = a[i], *const in_x = x[i];
            const Number factor = in_a[k] / pivot;
            for (int j = k + 1; j < n; ++j) in_a[j] -= factor * of_a[j];
            for (int j = 0; j < n; ++j) in_x[j] -= factor * of_x[j];
        }
    }
    for (int k = n - 1; k >= 0; --k) {
        const Divisor<Number> pivot(a[k][k]);
        Number* const solved = x[k];
        for (int j = 0; j < n; ++j) solved[j] = solved[j] / pivot;
        for (int i = 0; i < k; ++i) {
            Number* const row = x[i];
            const Number factor = a[i][k];
            for (int j = 0; j < n; ++j) row[j] -= factor * solved[j];
        }
    }
    return determinant.value();
}

// The same for a matrix in either layout, which it leaves as it is.
template <class L>
class Inverter {
   public:
    using V = typename L::V;

    Inverter(int n, bool is_complex)
        : real_{{is_complex ? 0 : n, n}, {is_complex ? 0 : n, n}},
          complex_{{is_complex ? n : 0, n}, {is_complex ? n : 0, n}} {}

    V operator()(const Matrix<L>& inverse, const Matrix<L>& a) {
        return a.parts == 1 ? through(real_, inverse, a) : through(complex_, inverse, a);
    }

   private:
    template <class Number>
    static V through(Grid<Number> (&grids)[2], const Matrix<L>& inverse, const Matrix<L>& a) {
        constexpr int parts = Traits<Number>::kParts;
        const auto for_parts = [n = a.rows](Grid<Number>& grid, auto function) {
            for (int i = 0; i < n; ++i) {
                for (int k = 0; k < n * parts; ++k) function(reinterpret_cast<V*>(grid[i])[k], i, k / parts, k % parts);
            }
        };
        for_parts(grids[0], [&](V& x, int i, int j, int part) { x = a.get(i, j, part); });
        const V log_determinant = invert(a.rows, grids[0], grids[1]);
        inverse.clear_padding();
        for_parts(grids[1], [&](V& x, int i, int j, int part) { inverse.set(i, j, part, x); });
        return log_determinant;
    }

    Grid<V> real_[2];
    Grid<Complex<V>> complex_[2];
};

}  // namespace jaxmatfun
