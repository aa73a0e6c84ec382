// An order of the indices that makes a matrix block upper triangular. `_algorithms/linalg/structure.py` is the
// reference.
#pragma once

#include <numeric>
#include <tuple>

#include "../scratch.h"

namespace jaxmatfun {

class TriangularOrder {
   public:
    explicit TriangularOrder(int n)
        : order(n),
          is_isolated(n),
          n_(n),
          words_((n + 63) / 64),
          paths_(static_cast<std::size_t>(n) * words_),
          keys_(n) {}

    // magnitude(i, j) is that of an entry. Within a block the diagonal falls, which lets the QR algorithm resolve a
    // graded matrix.
    template <class Magnitude>
    void find(Magnitude magnitude) {
        std::fill(paths_.begin(), paths_.end(), 0);
        for (int i = 0; i < n_; ++i) {
            for (int j = 0; j < n_; ++j) row(i)[j / 64] |= std::uint64_t{i == j || magnitude(i, j) != 0} << j % 64;
        }
        // Warshall's closure.
        for (int k = 0; k < n_; ++k) {
            for (int i = 0; i < n_; ++i) {
                for (int w = 0, count = reaches(i, k) ? words_ : 0; w < count; ++w) row(i)[w] |= row(k)[w];
            }
        }
        for (int i = 0; i < n_; ++i) {
            int reach = 0, block = i, companions = 0;
            for (int j = 0; j < n_; ++j) {
                if (!reaches(i, j)) continue;
                ++reach;
                if (!reaches(j, i)) continue;
                block = std::min(block, j);
                ++companions;
            }
            const double size = magnitude(i, i);
            // An index reaches more indices than any in a later block that it reaches.
            keys_[i] = {-reach, block, std::isnan(size) ? 0 : -size, i};
            is_isolated[i] = static_cast<char>(companions == 1);
        }
        std::iota(order.begin(), order.end(), 0);
        std::sort(order.begin(), order.end(), [this](int i, int j) { return keys_[i] < keys_[j]; });
    }

    Scratch<int> order;         // the index at each place
    Scratch<char> is_isolated;  // for each index, whether it is a block alone

   private:
    std::uint64_t* row(int i) { return paths_.data() + static_cast<std::ptrdiff_t>(i) * words_; }
    bool reaches(int i, int j) { return (row(i)[j / 64] >> j % 64 & 1) != 0; }

    int n_, words_;
    Scratch<std::uint64_t> paths_;
    Scratch<std::tuple<int, int, double, int>> keys_;
};

}  // namespace jaxmatfun
