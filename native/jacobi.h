// Jacobi's rotations, and his eigenvalue method for the smallest matrices. `_algorithms/linalg/jacobi.py` is the
// reference.
#pragma once

#include "numbers.h"

namespace jaxmatfun {

// Convergence is quadratic, and takes about ten. This only bounds the loop.
constexpr int kMostSweeps = 40;
constexpr int kLargestForJacobi = 4;

// The rotation that diagonalises [[first, b], [conj(b), second]]. It is the identity where b is zero.
template <class Number>
struct Rotation {
    using V = typename Traits<Number>::V;

    V cosine, spread;  // the diagonal becomes first - spread and second + spread
    Number sine;

    Rotation(Number b, V first, V second) {
        const V weight = squared_modulus(b), half_gap = (second - first) / 2;
        const V root = square_root(half_gap * half_gap + weight);
        const Number tangent = b / (weight > 0 ? half_gap + (half_gap < 0 ? -root : root) : V{} + 1);
        cosine = 1 / square_root(1 + squared_modulus(tangent));
        sine = tangent * cosine;
        spread = real(conj(b) * tangent);
    }

    void turn(Number& x, Number& y) const {
        const Number old = x;
        x = old * cosine - conj(sine) * y;
        y = sine * old + y * cosine;
    }

    void turn(Number* x, Number* y, int count) const {
        const Rotation copy = *this;  // which no store can alias
#pragma GCC unroll 4
        for (int i = 0; i < count; ++i) copy.turn(x[i], y[i]);
    }
};

// Judged against its own diagonal entries, which keeps the small eigenvalues of a graded matrix accurate.
template <class V>
inline Mask<V> is_significant(V square, V first, V second, V floor) {
    constexpr RealOf<V> u = kUnitRoundoff<RealOf<V>>;
    return square > u * u * absolute(first * second) + floor;
}

// Finds the eigenvalues, and the eigenvectors as rows, from A's upper triangle. Returns where it did not converge.
template <class Number, class V>
Mask<V> diagonalise_by_jacobi(Grid<Number>& a, int n, V* values, Grid<Number>& vectors) {
    // Neighbours in this list share no index, so the processor overlaps their rotations.
    constexpr int pairs[][2] = {{0, 1}, {2, 3}, {0, 2}, {1, 3}, {0, 3}, {1, 2}};
    vectors.set_identity();
    for (int i = 0; i < n; ++i) {
        values[i] = real(a[i][i]);
        for (int j = 0; j < i; ++j) a[i][j] = conj(a[j][i]);
    }
    Mask<V> has_turned = V{} == 0;
    for (int sweep = 0; sweep < kMostSweeps && any(has_turned); ++sweep) {
        has_turned = Mask<V>{};
        for (const auto& [p, q] : pairs) {
            if (q >= n) continue;
            const Mask<V> turns =
                is_significant(squared_modulus(a[p][q]), values[p], values[q], splat(kLeastSquare<RealOf<V>>));
            if (!any(turns)) continue;
            has_turned |= turns;
            const Rotation<Number> rotation(where(turns, a[p][q], Number{}), values[p], values[q]);
            values[p] -= rotation.spread;
            values[q] += rotation.spread;
            a[p][q] = where(turns, Number{}, a[p][q]);
            a[q][p] = conj(a[p][q]);
            for (int i = 0; i < n; ++i) {
                if (i == p || i == q) continue;
                rotation.turn(a[i][p], a[i][q]);
                a[p][i] = conj(a[i][p]);
                a[q][i] = conj(a[i][q]);
            }
            rotation.turn(vectors[p], vectors[q], n);
        }
    }
    return has_turned;
}

}  // namespace jaxmatfun
