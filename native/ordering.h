// Storing eigenvalues or singular values in order, with their vectors. Each lane has an order of its own.
#pragma once

#include "numbers.h"

namespace jaxmatfun {

template <class Number>
class Ordering {
   public:
    using V = typename Traits<Number>::V;
    using Real = RealOf<V>;

    explicit Ordering(int n) : n_(n), places_(n) {}

    // Each pair adds one to the place of exactly one of its two, so no key can lead out of range.
    void sort(const V* keys, bool is_rising) {
        std::fill(places_.begin(), places_.end(), Mask<V>{});
        for (int i = 0; i < n_; ++i) {
            for (int j = 0; j < i; ++j) {
                const Mask<V> is_before = is_rising ? keys[i] < keys[j] : keys[i] > keys[j];
                places_[j] -= is_before;
                places_[i] -= ~is_before;
            }
        }
    }

    void store_values(const Call& call, const Array& array, Group group, const V* values) const {
        const auto starts = call.at<Real>(array, group);
        for (int j = 0; j < n_; ++j) {
            for (int lane = 0; lane < group.size; ++lane) starts[lane][places_[j][lane]] = values[j][lane];
        }
    }

    // The rows of the grid become the array's columns.
    void store_vectors(const Call& call, const Array& array, Group group, Grid<Number>& vectors) const {
        constexpr int parts = Traits<Number>::kParts;
        const auto starts = call.at<Real>(array, group);
        for (int j = 0; j < n_; ++j) {
            const Number* const vector = vectors[j];
            for (int lane = 0; lane < group.size; ++lane) {
                Real* entry = starts[lane] + places_[j][lane] * parts;
                for (int i = 0; i < array.rows; ++i) {
                    const Real* const lanes = reinterpret_cast<const Real*>(vector + i);
                    for (int part = 0; part < parts; ++part) {
                        entry[i * n_ * parts + part] = lanes[part * kLanes<Real> + lane];
                    }
                }
            }
        }
    }

   private:
    int n_;
    Scratch<Mask<V>> places_;
};

}  // namespace jaxmatfun
