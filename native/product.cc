#include "product.h"

namespace jaxmatfun {
namespace {

template <class L>
struct Factors {
    const Matrix<L>&c, &a, &b;
    Span<std::int64_t> pairs;
};

// kRows × kWidth vectors of C, from (row, k) on, which stay in registers until all their terms are added.
template <class L, int kParts, int kRows, int kWidth>
void multiply_tile(const Factors<L>& factors, int row, int k) {
    using V = typename L::V;
    using Real = typename L::Real;
    const auto& [c, a, b, pairs] = factors;
    // The steps are in numbers for A, and in vectors for B and C.
    constexpr int lanes = kLanes<Real>, b_step = 1 + (L::kIsAcross && kParts == 2),
                  a_step = L::kIsAcross ? b_step * lanes : 1;
    const std::ptrdiff_t a_row = a.width * kParts * lanes, a_part = L::kIsAcross ? lanes : a.width * lanes;
    const std::ptrdiff_t b_row = b.width * kParts, b_part = L::kIsAcross ? 1 : b.width;
    const auto spread = [](const Real* x) { return L::kIsAcross ? *reinterpret_cast<const V*>(x) : splat(*x); };

    V re[kRows][kWidth] = {}, im[kRows][kWidth] = {};
    for (std::int64_t t = 0; t < pairs.size; t += 2) {
        const Real* left = reinterpret_cast<const Real*>(a.data) + (pairs[t] * a.rows + row) * a_row;
        const V* right = b.data + pairs[t + 1] * b.rows * b_row;
        for (int inner = a.columns; inner > 0; --inner, left += a_step, right += b_row) {
#pragma GCC unroll 4
            for (int i = 0; i < kRows; ++i) {
                const V x = spread(left + i * a_row);
#pragma GCC unroll 4
                for (int j = 0; j < kWidth; ++j) {
                    const V* const y = right + (k + j) * b_step;
                    re[i][j] += x * y[0];
                    if constexpr (kParts == 2) {
                        const V imaginary = spread(left + i * a_row + a_part);
                        im[i][j] += x * y[b_part];
                        re[i][j] -= imaginary * y[b_part];
                        im[i][j] += imaginary * y[0];
                    }
                }
            }
        }
    }
    V* const corner = c.data + row * b_row + k * b_step;
#pragma GCC unroll 4
    for (int i = 0; i < kRows; ++i) {
#pragma GCC unroll 4
        for (int j = 0; j < kWidth; ++j) {
            corner[i * b_row + j * b_step] = re[i][j];
            if constexpr (kParts == 2) corner[i * b_row + j * b_step + b_part] = im[i][j];
        }
    }
}

// The length of the next tile, when so much is left. It never leaves a single one, which would keep few sums going.
constexpr int next_length(int left, int most) { return left == most + 1 && most > 2 ? most - 1 : std::min(left, most); }

template <class L, int kParts, int kRows, int kWidth>
void multiply_smaller_tile(const Factors<L>& factors, int row, int k, int rows, int width) {
    if constexpr (kRows > 1) {
        if (rows < kRows) return multiply_smaller_tile<L, kParts, kRows - 1, kWidth>(factors, row, k, rows, width);
    }
    if constexpr (kWidth > 1) {
        if (width < kWidth) return multiply_smaller_tile<L, kParts, kRows, kWidth - 1>(factors, row, k, rows, width);
    }
    multiply_tile<L, kParts, kRows, kWidth>(factors, row, k);
}

template <class L, int kParts, int kRows, int kWidth>
void multiply_by_tiles(const Factors<L>& factors) {
    for (int row = 0, rows = 0; row < factors.c.rows; row += rows) {
        rows = next_length(factors.c.rows - row, kRows);
        for (int k = 0, width = 0; k < factors.c.width; k += width) {
            width = next_length(factors.c.width - k, kWidth);
            multiply_smaller_tile<L, kParts, kRows, kWidth>(factors, row, k, rows, width);
        }
    }
}

}  // namespace

// The largest tiles leave just enough of sixteen registers for the factors.
template <class L>
void multiply(const Matrix<L>& c, const Matrix<L>& a, const Matrix<L>& b, Span<std::int64_t> pairs) {
    const Factors<L> factors{c, a, b, pairs};
    if (c.parts == 1) return multiply_by_tiles<L, 1, 4, 3>(factors);
    if (c.width == 1) return multiply_by_tiles<L, 2, 4, 1>(factors);
    multiply_by_tiles<L, 2, 2, 2>(factors);
}

template <class L>
using View = const Matrix<L>&;
template void multiply(View<Alone<float>>, View<Alone<float>>, View<Alone<float>>, Span<std::int64_t>);
template void multiply(View<Alone<double>>, View<Alone<double>>, View<Alone<double>>, Span<std::int64_t>);
template void multiply(View<Across<float>>, View<Across<float>>, View<Across<float>>, Span<std::int64_t>);
template void multiply(View<Across<double>>, View<Across<double>>, View<Across<double>>, Span<std::int64_t>);

}  // namespace jaxmatfun
