// Directions of moderate size. A derivative is linear in each, so a power of two comes out exactly.
// `_algorithms/general/directions.py` is the reference.
#pragma once

#include "matrix.h"

namespace jaxmatfun {

template <class L>
class Directions {
   public:
    using V = typename L::V;
    using Real = typename L::Real;

    // Each block has a bit set for each variable that it holds and that may be scaled.
    Directions(Span<std::int64_t> variables, int slack) : variables_(variables), slack_(slack) {}

    // Brings each variable's directions near the range from 1 to 2^high(member).
    template <class High>
    void apply(const Matrix<L>& x, High high) {
        const Real top = power_of_two<Real>(slack_);
        Mask<V> is_extreme{};
        for (int block = 1; block < blocks(); ++block) {
            const V peak = x.block(block).peak();
            is_extreme |= (peak >= top) | ((peak > 0) & (peak < 1 / top));
        }
        is_needed_ = any(is_extreme);
        if (!is_needed_) return;
        powers_.assign(blocks(), Mask<V>{});
        peaks_.resize(blocks());
        for (int block = 1; block < blocks(); ++block) peaks_[block] = x.block(block).peak();
        for (int member = 0; member < L::kMembers; ++member) choose(member, high(member));
        scale(x, -1);
    }

    void undo(const Matrix<L>& y) const {
        if (is_needed_) scale(y, 1);
    }

   private:
    int blocks() const { return static_cast<int>(variables_.size); }

    // A mixed block is scaled down by the last of its variables, and scaled up by no other beyond the range.
    void choose(int member, int high) {
        constexpr int nothing = std::numeric_limits<int>::min();
        const std::int64_t all = *std::max_element(variables_.begin(), variables_.end());
        for (std::int64_t bit = 1; bit <= all; bit *= 2) {
            int own = nothing, largest = nothing;
            for (int block = 1; block < blocks(); ++block) {
                if ((variables_[block] & bit) == 0 || !(peaks_[block][member] > 0)) continue;
                const int size = exponent(peaks_[block][member]) - static_cast<int>(powers_[block][member]);
                largest = std::max(largest, size);
                if (variables_[block] < 2 * bit) own = std::max(own, size);
            }
            if (own == nothing) continue;
            const int power = std::max(own - high - slack_, 0) + std::min(largest + slack_, 0);
            for (int block = 1; block < blocks(); ++block) {
                if ((variables_[block] & bit) != 0) powers_[block][member] += power;
            }
        }
    }

    void scale(const Matrix<L>& x, int sign) const {
        for (int block = 1; block < blocks(); ++block) {
            const auto factor = PowerOfTwo<Real>::of(
                [&](int lane) { return sign * static_cast<int>(powers_[block][L::kIsAcross ? lane : 0]); });
            V* const data = x.block(block).data;
            for (int k = 0, count = x.size(); k < count; ++k) data[k] = factor.times(data[k]);
        }
    }

    Span<std::int64_t> variables_;
    int slack_;
    bool is_needed_ = false;
    Scratch<Mask<V>> powers_;
    Scratch<V> peaks_;
};

}  // namespace jaxmatfun
