// Tables of divided differences of f, from its Taylor terms at the eigenvalues. `_algorithms/hermitian/two_sided.py` is
// the reference, and derives every formula here.
#pragma once

#include "numbers.h"

namespace jaxmatfun {

// A series' tail is judged from its third and fourth terms, and a radius from three tables. The weights are two lists
// for each table, and one for the further difference.
inline void check_series(const Call& call) {
    const int terms = call.operand(3).columns, tables = call.attributes.table_count;
    require(terms >= 4 && terms > tables && (tables == 1 || tables >= 3) &&
                call.attributes.weights.size == tables * (2 * terms - tables - 1) + tables - 1,
            "the terms, the tables and the weights do not fit each other");
}

// The operands are the eigenvalues, the steps, the noise of f's values, and a row of terms for each eigenvalue.
template <class Number>
class Differences {
   public:
    using V = typename Traits<Number>::V;
    using Real = RealOf<V>;

    explicit Differences(const Call& call)
        : call_(call),
          policy_(call.attributes),
          n_(call.operand(0).rows),
          count_(call.operand(3).columns),
          table_count_(policy_.table_count),
          weights_(policy_.weights.begin(), policy_.weights.end()),
          columns_(5, n_),
          terms_(n_, count_),
          tables_(table_count_ * n_, n_),
          is_smooth_(static_cast<std::size_t>(n_) * n_) {}

    void find(Group group) {
        for (int i = 0; i < 3; ++i) gather<Real>(call_, call_.operand(i), group, columns_[i], n_);
        terms_.load(call_, call_.operand(3), group);
        bring_slopes_into_range();
        V most{}, least = modulus(terms_[0][0]), span{};
        for (int i = 0; i < n_; ++i) {
            columns_[kUnits][i] = 1 / step(i);
            most = maximum(most, modulus(terms_[i][0]));
            least = -maximum(-least, -modulus(terms_[i][0]));
            span = maximum(span, absolute(gap(0, i)));
        }
        const V slope = (most - least) / (span + kTiny);
        for (int i = 0; i < n_; ++i) {
            for (int j = 0; j < n_; ++j) find_pair(i, j, slope);
            if (table_count_ > 1) find_radius(i);
        }
    }

    int table_count() const { return table_count_; }
    // Entry (i, j) is f[λi taken p + 1 times, λj], in units of step(i)^-p and over `scale`.
    const Number* table(int p) { return tables_[p * n_]; }
    V scale() const { return scale_; }

    // The share of λi in a further difference h[λi, λj], from h's terms at λi, which lie `stride` apart.
    template <class Entry>
    Entry half(int i, int j, const Entry* terms, std::ptrdiff_t stride) {
        const V distance = absolute(gap(i, j)), t = gap(i, j) * unit(i);
        const Mask<V> is_within = (distance <= columns_[kRadii][i]) & (distance <= columns_[kRadii][j]);
        const Mask<V> is_near = (distance == 0) | (is_smooth_[i * n_ + j] & is_smooth_[j * n_ + i] & is_within);
        const Real* weight = &weights_.back();
        Entry series = terms[(table_count_ - 1) * stride] * splat(*weight);
        for (int p = table_count_ - 2; p > 0; --p) series = series * t + terms[p * stride] * splat(*--weight);
        return where(is_near, series, -terms[0]) / (is_near ? step(i) : gap(i, j));
    }

   private:
    enum Column : std::uint8_t { kPoints, kSteps, kNoise, kUnits, kRadii };
    static constexpr Real kTiny = std::numeric_limits<Real>::min();

    V gap(int i, int j) { return columns_[kPoints][j] - columns_[kPoints][i]; }
    V step(int i) { return columns_[kSteps][i]; }
    V unit(int i) { return columns_[kUnits][i]; }
    static Real real(double x) { return static_cast<Real>(x); }

    // A slope may overflow where its product with a direction does not.
    void bring_slopes_into_range() {
        const int highest = kTopExponent<Real> - policy_.headroom;
        scale_ = V{} + 1;
        Mask<V> is_steep{};
        for (int i = 0; i < n_; ++i) is_steep |= magnitude(terms_[i][1]) > step(i) * power_of_two<Real>(highest);
        if (!any(is_steep)) return;
        scale_ = by_lanes<Real>([&](int lane) {
            int excess = 0;
            for (int i = 0; i < n_; ++i) {
                const Real rise = magnitude(terms_[i][1])[lane];
                if (std::isfinite(rise)) excess = std::max(excess, exponent(rise) - exponent(step(i)[lane]) - highest);
            }
            return power_of_two<Real>(std::min(excess, kTopExponent<Real> - 2));
        });
        for (int i = 0; i < n_; ++i) {
            columns_[kNoise][i] /= scale_;
            for (int k = 0; k < count_; ++k) terms_[i][k] = terms_[i][k] / scale_;
        }
    }

    // Table p by the two-point series. Its weights are two lists of count - p - 1, one for each end.
    Number by_series(int i, int j, int p, const Real* weights, V ratio) {
        const int length = count_ - p - 1;
        const Number *const left = terms_[i] + p + 1, *const right = terms_[j] + p + 1;
        const V t = gap(i, j) * unit(i), s = -gap(i, j) * unit(j);
        Number own = left[length - 1] * splat(weights[length - 1]);
        Number other = right[length - 1] * splat(weights[2 * length - 1]);
        for (int q = length - 2; q >= 0; --q) {
            own = own * t + left[q] * splat(weights[q]);
            other = other * s + right[q] * splat(weights[length + q]);
        }
        return own * unit(i) + other * (ratio * unit(j));
    }

    V tail(int i, V t) {
        const Number* const terms = terms_[i];
        const V size = absolute(t), square = t * t;
        V power = square;
        for (int k = 4; k < count_; k += 2) power *= square;
        const V last = (modulus(terms[count_ - 2]) + modulus(terms[count_ - 1]) * size) * power;
        return last * (last / ((modulus(terms[2]) + modulus(terms[3]) * size) * square + last + kTiny));
    }

    // A series is taken where it agrees with the quotient to within that one's own rounding.
    void find_pair(int i, int j, V slope) {
        const V d = gap(i, j), t = d * unit(i), ratio = step(i) * unit(j);
        const Real* weights = weights_.data();
        const Number rise = terms_[j][0] - terms_[i][0], first = by_series(i, j, 0, weights, V{} + 1);
        weights += 2 * (count_ - 1);
        const Number second = table_count_ > 1 ? by_series(i, j, 1, weights, ratio) : Number{};
        V miss = modulus(first * d - rise);
        if (table_count_ > 1) {
            const V other = modulus((second * d + terms_[i][1]) * t - rise);
            miss = other == other ? maximum(miss, other) : other;
        }
        const V bound = kUnitRoundoff<Real> * (columns_[kNoise][i] + columns_[kNoise][j]) + kLeastSquare<Real>;
        const V rest = tail(i, t), agreed = real(policy_.agreement) * bound;
        const V allowed =
            rest * real(policy_.beyond_the_tail) <= bound ? real(policy_.rough_agreement) * bound : agreed;
        const Mask<V> is_wide = (miss <= allowed) | (d == 0);
        Number entry = tables_[i][j] = where(is_wide, first, rise / d);
        if (table_count_ == 1) return;

        const Mask<V> is_narrow = (is_wide & (rest * real(policy_.narrowing) <= agreed)) | (d == 0);
        is_smooth_[i * n_ + j] =
            is_wide | (miss <= real(policy_.agreement) * kUnitRoundoff<Real> * slope * absolute(d));
        entry = tables_[n_ + i][j] = where(is_wide, second, (entry * step(i) - terms_[i][1]) / d);
        V power = ratio;
        for (int p = 2; p < table_count_; ++p) {
            weights += 2 * (count_ - p);
            power *= ratio;
            entry = (entry * step(i) - terms_[i][p]) / d;
            if (any(is_narrow)) entry = where(is_narrow, by_series(i, j, p, weights, power), entry);
            tables_[p * n_ + i][j] = entry;
        }
    }

    // The tables' growth with p gives the distance from λi to the nearest singularity of any f[x, λk].
    void find_radius(int i) {
        const int top = table_count_ - 1;
        const auto height = [&](int p) {
            V most{};
            for (int j = 0; j < n_; ++j) {
                const V size = modulus(tables_[p * n_ + i][j]);
                most = size == size ? maximum(most, size) : size;
            }
            return most * step(i);
        };
        const V slopes = height(0), lowers = height(top - 2), uppers = height(top);
        columns_[kRadii][i] = by_lanes<Real>([&](int lane) {
            if (uppers[lane] == 0) return std::numeric_limits<Real>::infinity();
            const Real upper = std::log2(uppers[lane]), log_r = (std::log2(lowers[lane]) - upper) / 2;
            const Real rounding = std::log2(4 * columns_[kNoise][i][lane] * std::exp2(-log_r) + slopes[lane]);
            const Real margin = rounding - std::numeric_limits<Real>::digits - (upper + real(top) * log_r);
            const Real gain = 1 + (margin - real(policy_.margin_bits)) / real(2 * table_count_ - 1);
            return step(i)[lane] * std::exp2(log_r + (gain > 0 ? 0 : gain));
        });
    }

    const Call& call_;
    const Attributes& policy_;
    int n_, count_, table_count_;
    Scratch<Real> weights_;
    Grid<V> columns_;
    Grid<Number> terms_, tables_;
    Scratch<Mask<V>> is_smooth_;
    V scale_{};
};

}  // namespace jaxmatfun
