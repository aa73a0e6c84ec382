// Householder's reduction of a Hermitian matrix to a real tridiagonal one, and the implicit QL method for that.
// Golub and Van Loan, Matrix Computations, section 8.3. Where lanes would branch apart, a mask selects.
#pragma once

#include "jacobi.h"
#include "numbers.h"

namespace jaxmatfun {

template <class Number>
class Tridiagonal {
   public:
    using V = typename Traits<Number>::V;
    using Real = RealOf<V>;

    explicit Tridiagonal(int n) : n_(n), beside_(n), weights_(n), image_(n), is_coupled_(n) {}

    // Finds the eigenvalues, and the eigenvectors as rows, from A's upper triangle. Returns where it did not converge.
    Mask<V> diagonalise(Grid<Number>& a, V* values, Grid<Number>& vectors) {
        reduce(a, values);
        multiply_reflections(a, vectors);
        put_the_small_end_first(values, vectors);
        V norm{};
        for (int i = 0; i < n_; ++i) norm = maximum(norm, maximum(absolute(values[i]), absolute(beside_[i])));
        const V rounding = kLeastSquare<Real> + squared_modulus(norm * kUnitRoundoff<Real>);
        Mask<V> has_failed{};
        for (int first = 0; first + 1 < n_; ++first) {
            for (int step = 0;; ++step) {
                const int end = find_blocks(values, first, step < kStrictSteps ? splat(kLeastSquare<Real>) : rounding);
                if (end == first) break;
                if (step == kMostSteps) {
                    has_failed |= is_coupled_[first];
                    break;
                }
                chase(values, vectors, first, end);
            }
        }
        return has_failed;
    }

   private:
    // An eigenvalue takes two or three. If underflow has swallowed the shift, couplings that are small in norm go too.
    static constexpr int kStrictSteps = 12;
    static constexpr int kMostSteps = 60;

    // Afterwards row k holds reflection k's vector, right of the diagonal.
    void reduce(Grid<Number>& a, V* diagonal) {
        // Conjugated, each row of the upper triangle is a column of the lower one.
        for (int i = 0; i < n_; ++i) {
            for (int j = i; j < n_; ++j) a[i][j] = conj(a[i][j]);
        }
        for (int k = 0; k + 1 < n_; ++k) {
            diagonal[k] = real(a[k][k]);
            make_reflection(k, a[k] + k + 1);
            reflect_the_rest(k, a);
        }
        diagonal[n_ - 1] = real(a[n_ - 1][n_ - 1]);
        beside_[n_ - 1] = V{};
    }

    // Turns the column x into the v for which (I - weight v vᴴ)ᴴ x is real, and zero below its first entry.
    void make_reflection(int k, Number* x) {
        const int count = n_ - k - 1;
        const Number head = x[0];
        const V rest = real(inner_product(x + 1, x + 1, count - 1)) + squared_modulus(imag(head));
        const V square = rest + squared_modulus(real(head));
        const Mask<V> is_needed = (rest > 0) & (square > kLeastSquare<Real>);
        const V length = is_needed ? square_root(square) : V{} + 1, target = real(head) < 0 ? length : -length;
        const Number gap = head - Traits<Number>::from_real(target);
        const Number factor = where(is_needed, conj(gap) / squared_modulus(gap), Number{});
        for (int i = 1; i < count; ++i) x[i] = x[i] * factor;
        x[0] = Traits<Number>::from_real(V{} + 1);
        weights_[k] = where(is_needed, -gap / target, Number{});
        beside_[k] = is_needed ? target : real(head);
    }

    void reflect_the_rest(int k, Grid<Number>& a) {
        const int n = n_;
        const Number* const v = a[k];
        const Number weight = weights_[k];
        Number* const w = image_.data();
        std::fill(w + k + 1, w + n, Number{});
        for (int j = k + 1; j < n; ++j) {
            const Number* const column = a[j];
            const Number factor = v[j];
            Number sum = factor * real(column[j]);
            for (int i = j + 1; i < n; ++i) {
                w[i] += column[i] * factor;
                sum += conj(column[i]) * v[i];
            }
            w[j] = (w[j] + sum) * weight;
        }
        const Number along = weight * inner_product(w + k + 1, v + k + 1, n - k - 1) * splat(Real{0.5});
        for (int i = k + 1; i < n; ++i) w[i] -= along * v[i];
        for (int j = k + 1; j < n; ++j) {
            Number* const column = a[j];
            const Number of_v = conj(w[j]), of_w = conj(v[j]);
            for (int i = j; i < n; ++i) column[i] = column[i] - v[i] * of_v - w[i] * of_w;
        }
    }

    void multiply_reflections(Grid<Number>& a, Grid<Number>& vectors) const {
        vectors.set_identity();
        for (int k = n_ - 2; k >= 0; --k) {
            const int count = n_ - k - 1;
            const Number* const v = a[k] + k + 1;
            for (int j = k + 1; j < n_; ++j) {
                Number* const x = vectors[j] + k + 1;
                const Number along = weights_[k] * inner_product(v, x, count);
                for (int i = 0; i < count; ++i) x[i] -= v[i] * along;
            }
        }
    }

    // QL steps keep a graded matrix's small eigenvalues only if they start from its large end.
    void put_the_small_end_first(V* d, Grid<Number>& vectors) {
        const Mask<V> is_reversed = absolute(d[n_ - 1]) < absolute(d[0]);
        if (!any(is_reversed)) return;
        for (int i = 0, j = n_ - 1; i < j; ++i, --j) {
            exchange_where(is_reversed, d[i], d[j]);
            exchange_where(is_reversed, beside_[i], beside_[j - 1]);
            for (int k = 0; k < n_; ++k) exchange_where(is_reversed, vectors[i][k], vectors[j][k]);
        }
    }

    // Marks in each lane the unbroken chain of couplings that starts at `first`. Returns the end of the longest.
    int find_blocks(const V* d, int first, V floor) {
        Mask<V> is_unbroken = V{} == 0;
        int i = first;
        for (; i + 1 < n_; ++i) {
            const Mask<V> couples = is_significant(squared_modulus(beside_[i]), d[i], d[i + 1], floor);
            beside_[i] = (is_unbroken & ~couples) ? V{} : beside_[i];
            is_unbroken &= couples;
            if (!any(is_unbroken)) break;
            is_coupled_[i] = is_unbroken;
        }
        is_coupled_[i] = Mask<V>{};
        return i;
    }

    // One QL step with Wilkinson's shift. Below its own block a lane's rotations are the identity.
    void chase(V* d, Grid<Number>& vectors, int first, int end) {
        const int n = n_;
        V* const e = beside_.data();
        const V one = V{} + 1, shift = d[first] - Rotation<V>(e[first], d[first], d[first + 1]).spread;
        V sine{}, cosine = one, moved{}, pivot{};
        for (int i = end - 1; i >= first; --i) {
            const Mask<V> goes_on = is_coupled_[i + 1];
            pivot = goes_on ? pivot : d[i + 1] - shift;
            const V bulge = goes_on ? sine * e[i] : e[i], coupling = cosine * e[i];
            const V square = bulge * bulge + pivot * pivot, length = square_root(square);
            const Mask<V> turns = is_coupled_[i] & (square > kLeastSquare<Real>);
            e[i + 1] = goes_on ? (turns ? length : pivot) : e[i + 1];
            sine = turns ? bulge / length : V{};
            cosine = turns ? pivot / length : one;
            const V lower = d[i + 1] - moved, rate = (d[i] - lower) * sine + 2 * cosine * coupling;
            moved = sine * rate;
            d[i + 1] = lower + moved;
            pivot = cosine * rate - coupling;
            Number *const x = vectors[i], *const y = vectors[i + 1];
#pragma GCC unroll 4
            for (int k = 0; k < n; ++k) {
                const Number old = x[k];
                x[k] = old * cosine - y[k] * sine;
                y[k] = old * sine + y[k] * cosine;
            }
        }
        d[first] -= moved;
        e[first] = is_coupled_[first] ? pivot : e[first];
    }

    int n_;
    Scratch<V> beside_;  // entry i couples i and i + 1
    Scratch<Number> weights_, image_;
    Scratch<Mask<V>> is_coupled_;
};

}  // namespace jaxmatfun
