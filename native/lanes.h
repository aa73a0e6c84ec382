// Moving the members of a group into the lanes of vectors, and back.
#pragma once

#include <array>
#include <utility>

#include "call.h"
#include "vectors.h"

namespace jaxmatfun {

// Exchanges the lanes of x whose number has this bit with the lanes of y whose number has not.
template <int kBit, class V, std::size_t... kLane>
inline void interleave(V& x, V& y, std::index_sequence<kLane...> /*lanes*/) {
    const V low{((kLane & kBit) != 0 ? y[kLane ^ kBit] : x[kLane])...};
    y = V{((kLane & kBit) != 0 ? y[kLane] : x[kLane ^ kBit])...};
    x = low;
}

template <class Real, int kBit = 1>
inline void transpose(Vector<Real>* square) {
#pragma GCC unroll 8
    for (int i = 0; i < kLanes<Real>; ++i) {
        if ((i & kBit) == 0) interleave<kBit>(square[i], square[i + kBit], std::make_index_sequence<kLanes<Real>>());
    }
    if constexpr (2 * kBit < kLanes<Real>) transpose<Real, 2 * kBit>(square);
}

// Fills `count` vectors, in which each lane has the numbers of one member.
template <class Real>
void gather(const Call& call, const Array& array, Group group, Vector<Real>* vectors, int count) {
    constexpr int lanes = kLanes<Real>;
    const auto starts = call.at<Real>(array, group);
    if (count < lanes) {
        for (int i = 0; i < count; ++i) vectors[i] = by_lanes<Real>([&](int lane) { return starts[lane][i]; });
        return;
    }
    for (int next = 0; next < count; next += lanes) {
        const int i = std::min(next, count - lanes);  // the last square overlaps the one before it
        Vector<Real> square[lanes];
#pragma GCC unroll 8
        for (int lane = 0; lane < lanes; ++lane) square[lane] = load_unaligned(starts[lane] + i);
        transpose<Real>(square);
#pragma GCC unroll 8
        for (int k = 0; k < lanes; ++k) vectors[i + k] = square[k];
    }
}

template <class Real>
void scatter(const Call& call, const Array& array, Group group, const Vector<Real>* vectors, int count) {
    constexpr int lanes = kLanes<Real>;
    const auto starts = call.at<Real>(array, group);
    if (count < lanes) {
        for (int i = 0; i < count; ++i) {
#pragma GCC unroll 8
            for (int lane = 0; lane < lanes; ++lane) starts[lane][i] = vectors[i][lane];
        }
        return;
    }
    for (int next = 0; next < count; next += lanes) {
        const int i = std::min(next, count - lanes);
        Vector<Real> square[lanes];
#pragma GCC unroll 8
        for (int k = 0; k < lanes; ++k) square[k] = vectors[i + k];
        transpose<Real>(square);
#pragma GCC unroll 8
        for (int lane = 0; lane < lanes; ++lane) store_unaligned(starts[lane] + i, square[lane]);
    }
}

}  // namespace jaxmatfun
