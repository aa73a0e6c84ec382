// (A) -> (U, falling singular values, V) of a tall or square matrix, by Hestenes's method: pairs of columns are
// rotated until all are orthogonal. The values are NaN if A is not finite, or nothing converged.
#include "jacobi.h"
#include "numbers.h"
#include "ordering.h"
#include "product.h"
#include "tridiagonal.h"

namespace jaxmatfun {
namespace {

template <class Number>
class Svd {
   public:
    using V = typename Traits<Number>::V;
    using Real = RealOf<V>;
    static constexpr int kGroupSize = kLanes<Real>;

    explicit Svd(const Call& call)
        : call_(call),
          m_(call.operand(0).rows),
          n_(call.operand(0).columns),
          a_(m_, n_),
          left_(n_, m_),
          right_(n_, n_),
          values_(n_),
          fresh_(m_),
          ordering_(n_) {}

    void operator()(Group group) {
        a_.load(call_, call_.operand(0), group);
        const PowerOfTwo<Real> scale = a_.normalise(kHeight);
        for (int j = 0; j < n_; ++j) {
            for (int i = 0; i < m_; ++i) left_[j][i] = a_[i][j];
        }
        n_ > kLargestFromTheIdentity ? start_from_eigenvectors() : right_.set_identity();
        Mask<V> is_open = V{} == 0;
        for (int count = 0; count < kMostSweeps && any(is_open); ++count) is_open = sweep(is_open);
        separate_lengths();
        for (int j = 0; j < n_; ++j) {
            if (any(values_[j] == 0)) complete_basis(j);
        }
        ordering_.sort(values_.data(), false);
        for (V& value : values_) value = is_open ? splat(kNan<Real>) : scale.times(value);
        ordering_.store_vectors(call_, call_.result(0), group, left_);
        ordering_.store_values(call_, call_.result(1), group, values_.data());
        ordering_.store_vectors(call_, call_.result(2), group, right_);
    }

   private:
    // Products of four entries then stay in range, from the largest down to its rounding.
    static constexpr int kHeight = kTopExponent<Real> / 8;
    static constexpr Real kRounding = kUnitRoundoff<Real>;

    // Above this size the eigenvectors of Aᴴ A cost less than the sweeps that they save.
    static constexpr int kLargestFromTheIdentity = 10;

    static Matrix<Across<Real>> as_matrix(Grid<Number>& grid, int rows, int columns) {
        Matrix<Across<Real>> view(rows, columns, Traits<Number>::kParts == 2);
        view.data = reinterpret_cast<V*>(grid[0]);
        return view;
    }

    // Any unitary V is a valid start, so the sweeps make up for what squaring A has lost. Two are usually left.
    void start_from_eigenvectors() {
        Grid<Number> gram(n_, n_), columns(n_, m_);
        std::transform(left_[0], left_[n_], columns[0], [](Number x) { return conj(x); });
        multiply(as_matrix(gram, n_, n_), as_matrix(columns, n_, m_), as_matrix(a_, m_, n_));
        Tridiagonal<Number>(n_).diagonalise(gram, values_.data(), right_);
        std::copy(left_[0], left_[n_], columns[0]);
        multiply(as_matrix(left_, n_, m_), as_matrix(right_, n_, n_), as_matrix(columns, n_, m_));
    }

    // The square of a length below which a column is rounding. Rotations would only shrink it until it underflows.
    static Real negligible() { return squared_modulus(kRounding * power_of_two<Real>(kHeight)); }

    // Returns where two columns were further from orthogonal than an inner product can tell. A lane that was not open
    // is left alone, or its result would depend on how long the others take.
    Mask<V> sweep(Mask<V> was_open) {
        const Real tolerance = squared_modulus((4 + std::sqrt(static_cast<Real>(m_))) * kRounding);
        Mask<V> is_open{};
        for (int j = 0; j < n_; ++j) values_[j] = real(inner_product(left_[j], left_[j], m_));
        // Pairs with one sum share no column, so the processor overlaps their rotations.
        for (int sum = 1; sum <= 2 * n_ - 3; ++sum) {
            for (int p = std::max(0, sum - n_ + 1), q = sum - p; p < q; ++p, --q) {
                Number *const x = left_[p], *const y = left_[q];
                const Number b = inner_product(x, y, m_);
                V &first = values_[p], &second = values_[q];
                const V overlap = squared_modulus(b), most = first * second;
                const Mask<V> turns = was_open & (overlap > kRounding * kRounding * most) & (first > negligible()) &
                                      (second > negligible());
                if (!any(turns)) continue;
                is_open |= turns & (overlap > tolerance * most);
                const Rotation<Number> rotation(where(turns, b, Number{}), first, second);
                rotation.turn(x, y, m_);
                rotation.turn(right_[p], right_[q], n_);
                // A square that loses half of its size is found anew, as the difference would cancel.
                const Mask<V> cancels = (2 * rotation.spread > first) | (-2 * rotation.spread > second);
                first -= rotation.spread;
                second += rotation.spread;
                if (!any(cancels)) continue;
                first = cancels ? real(inner_product(x, x, m_)) : first;
                second = cancels ? real(inner_product(y, y, m_)) : second;
            }
        }
        return is_open;
    }

    // A column of A V and that of V have drifted in length alike, as the rotations' cosines are rounded.
    void separate_lengths() {
        for (int j = 0; j < n_; ++j) {
            const V square = real(inner_product(left_[j], left_[j], m_)), length = square_root(square);
            const V drift = square_root(real(inner_product(right_[j], right_[j], n_)));
            const Mask<V> counts = square > 2 * negligible();
            for (int i = 0; i < m_; ++i) left_[j][i] = where(counts, left_[j][i] / length, Number{});
            for (int i = 0; i < n_; ++i) right_[j][i] = right_[j][i] / drift;
            values_[j] = counts ? length / drift : V{};
        }
    }

    // A column that has vanished points nowhere. It becomes the axis that the others cover least, made orthogonal.
    void complete_basis(int j) {
        V least = V{} + 2, axis{};
        for (int i = 0; i < m_; ++i) {
            V covered{};
            for (int k = 0; k < n_; ++k) covered += squared_modulus(left_[k][i]);
            axis = covered < least ? splat(static_cast<Real>(i)) : axis;
            least = covered < least ? covered : least;
        }
        Number* const x = fresh_.data();
        for (int i = 0; i < m_; ++i) x[i] = Traits<Number>::from_real(axis == static_cast<Real>(i) ? V{} + 1 : V{});
        for (int pass = 0; pass < 2; ++pass) {
            for (int k = 0; k < n_; ++k) {
                const Number along = inner_product(left_[k], x, m_);
                for (int i = 0; i < m_; ++i) x[i] -= left_[k][i] * along;
            }
        }
        const V length = square_root(real(inner_product(x, x, m_)));
        for (int i = 0; i < m_; ++i) left_[j][i] = where(values_[j] == 0, x[i] / length, left_[j][i]);
    }

    const Call& call_;
    int m_, n_;
    Grid<Number> a_, left_, right_;  // the last two hold columns as rows
    Scratch<V> values_;
    Scratch<Number> fresh_;
    Ordering<Number> ordering_;
};

}  // namespace

void svd(const Call& call) {
    const double m = call.operand(0).rows, n = call.operand(0).columns;
    require(m >= n, "the matrix is wide");
    run_in_lanes<Svd>(call, n * n * (30 * m + 400));
}

}  // namespace jaxmatfun
