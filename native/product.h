// Sums of products of matrices.
#pragma once

#include "call.h"
#include "matrix.h"

namespace jaxmatfun {

// C = the sum of A.block(pairs[2 t]) B.block(pairs[2 t + 1]) over all t. C must not overlap A or B.
template <class L>
void multiply(const Matrix<L>& c, const Matrix<L>& a, const Matrix<L>& b, Span<std::int64_t> pairs);

template <class L>
void multiply(const Matrix<L>& c, const Matrix<L>& a, const Matrix<L>& b) {
    static constexpr std::int64_t first_blocks[] = {0, 0};
    multiply(c, a, b, Span<std::int64_t>{first_blocks, 2});
}

}  // namespace jaxmatfun
