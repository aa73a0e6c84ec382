// Reading and writing the numbers of one matrix, a vector at a time, without touching those beyond it.
#pragma once

#include "vectors.h"

namespace jaxmatfun {

// A matrix as the caller holds it, with the two parts of a complex entry side by side.
template <class Real, int kParts>
class Pieces {
   public:
    using V = Vector<Real>;
    static constexpr int kWidth = kLanes<Real>;

    Pieces(Real* start, int rows, int columns) : start_(start), columns_(columns), entries_(rows * columns) {}

    // The entries from (i, j) on, one vector for each part. Beyond the row they are zero.
    void read(int i, int j, V* parts) const {
        const int first = i * columns_ + j, left = columns_ - j;
        const Real* const x = start_ + first * kParts;
        if (first + kWidth > entries_) {
            for (int part = 0; part < kParts; ++part) {
                parts[part] = by_lanes<Real>([&](int lane) { return lane < left ? x[lane * kParts + part] : 0; });
            }
            return;
        }
        const V low = load_unaligned(x), high = kParts == 2 ? load_unaligned(x + kWidth) : V{};
        const auto number = [&](int place) { return place < kWidth ? low[place % kWidth] : high[place % kWidth]; };
        const Mask<V> is_inside = by_lanes<Real>([](int lane) { return lane; }) < static_cast<Real>(left);
        parts[0] = is_inside ? by_lanes<Real>([&](int lane) { return number(lane * kParts); }) : V{};
        if constexpr (kParts == 2) {
            parts[1] = is_inside ? by_lanes<Real>([&](int lane) { return number(2 * lane + 1); }) : V{};
        }
    }

    // It spills into the rows that follow, so write in order.
    void write(int i, int j, const V* parts) const {
        const int first = i * columns_ + j;
        Real* const x = start_ + first * kParts;
        const auto number = [&](int place) { return parts[place % kParts][place / kParts]; };
        if (first + kWidth > entries_) {
            for (int place = 0; place < (columns_ - j) * kParts; ++place) x[place] = number(place);
            return;
        }
        store_unaligned(x, by_lanes<Real>(number));
        if constexpr (kParts == 2) {
            store_unaligned(x + kWidth, by_lanes<Real>([&](int lane) { return number(kWidth + lane); }));
        }
    }

   private:
    Real* start_;
    int columns_, entries_;
};

}  // namespace jaxmatfun
