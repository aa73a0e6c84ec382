// Equations in upper triangular matrices, one member at a time. `_algorithms/linalg/triangular.py` is the reference.
// Each method below is one kernel, and gives its operands and results.
//
// All find X row by row from the bottom, so that their inner loops run along rows.
#include "../matrix.h"

namespace jaxmatfun {
namespace {

enum class Equation : std::uint8_t { kSolve, kDivide, kSylvester, kStein, kRoot, kDecouple };

// By way of a divisor near one, whose square stays in range.
template <class Real>
std::complex<Real> quotient(std::complex<Real> x, std::complex<Real> y) {
    if (y.imag() == 0) return x / y.real();
    const Real size = std::max(std::abs(y.real()), std::abs(y.imag()));
    y /= size;
    return x * (std::conj(y) / (y.real() * y.real() + y.imag() * y.imag())) / size;
}

template <class Real, Equation kEquation>
class Triangular {
   public:
    using L = Alone<Real>;
    using V = Vector<Real>;
    using Entry = std::complex<Real>;
    static constexpr int kGroupSize = 1;

    explicit Triangular(const Call& call)
        : call_(call),
          m_(call.result(0).rows),
          n_(call.result(0).columns),
          s_(kEquation == Equation::kDivide ? 0 : m_, m_, call.is_complex),
          t_(kEquation == Equation::kSolve ? 0 : n_, n_, call.is_complex),
          x_(m_, n_, call.is_complex),
          rest_(2, n_, call.is_complex) {}

    void operator()(Group group) {
        group_ = group;
        switch (kEquation) {
            case Equation::kSolve: solve(); break;
            case Equation::kDivide: divide(); break;
            case Equation::kSylvester: sylvester(); break;
            case Equation::kStein: stein(); break;
            case Equation::kRoot: root(); break;
            case Equation::kDecouple: decouple(); break;
        }
        x_.store(call_, call_.result(0), group);
    }

   private:
    static Entry at(const Matrix<L>& m, int i, int j) { return m.entry(i, j, 0); }
    Entry rest(int j) const { return at(rest_, 0, j); }
    bool flag(int operand, int i, int j) const {
        return call_.at<bool>(call_.operand(operand), group_.first)[i * n_ + j];
    }

    void load(std::initializer_list<Matrix<L>> matrices) const {
        int operand = 0;
        for (const Matrix<L>& matrix : matrices) matrix.load(call_, call_.operand(operand++), group_);
    }

    // Starts a row of `rest_` as row i of a matrix, or as zero.
    void start(int row, const Matrix<L>* from, int i = 0) const {
        const int count = rest_.width * rest_.parts;
        V* const to = &rest_.vector(row, 0, 0);
        from != nullptr ? std::copy_n(&from->vector(i, 0, 0), count, to) : std::fill_n(to, count, V{});
    }

    // Adds a multiple of row i, from column `first` on. A few entries before it are spoilt, and are not read again.
    void add(int row, Entry factor, const Matrix<L>& m, int i, int first = 0) const {
        V* const to = &rest_.vector(row, 0, 0);
        const V* const from = &m.vector(i, 0, 0);
        const int width = m.width;
        const Real re = factor.real(), im = factor.imag();
        if (m.parts == 1) {
            for (int k = first / kLanes<Real>; k < width; ++k) to[k] += re * from[k];
            return;
        }
        for (int k = first / kLanes<Real>; k < width; ++k) {
            const V x = from[k], y = from[width + k];
            to[k] = to[k] + re * x - im * y;
            to[width + k] = to[width + k] + re * y + im * x;
        }
    }

    // Adds row i of S X, without its diagonal term.
    void add_rows_below(int row, int i, Real sign) const {
        for (int k = i + 1; k < m_; ++k) add(row, sign * at(s_, i, k), x_, k);
    }

    // (S, B) -> S⁻¹ B.
    void solve() const {
        load({s_, x_});
        for (int i = m_ - 1; i >= 0; --i) {
            start(0, &x_, i);
            add_rows_below(0, i, -1);
            for (int j = 0; j < n_; ++j) x_.set_entry(i, j, 0, quotient(rest(j), at(s_, i, i)));
        }
    }

    // (T, B) -> B T⁻¹.
    void divide() const {
        load({t_, x_});
        for (int i = 0; i < m_; ++i) {
            start(0, &x_, i);
            for (int j = 0; j < n_; ++j) settle(i, j, quotient(rest(j), at(t_, j, j)), t_);
        }
    }

    // (S, T, C) -> X with S X + X T = C. A fourth operand flags the entries that are skipped, and so zero.
    void sylvester() const {
        load({s_, t_, x_});
        for (int i = m_ - 1; i >= 0; --i) {
            start(0, &x_, i);
            add_rows_below(0, i, -1);
            for (int j = 0; j < n_; ++j) {
                const bool is_skipped = call_.operand_count > 3 && flag(3, i, j);
                settle(i, j, is_skipped ? 0 : quotient(rest(j), at(s_, i, i) + at(t_, j, j)), t_);
            }
        }
    }

    // (S, T, C) -> X with X - S X T = C.
    void stein() const {
        load({s_, t_, x_});
        for (int i = m_ - 1; i >= 0; --i) {
            start(0, &x_, i);
            start(1, nullptr);
            add_rows_below(1, i, 1);
            for (int j = 0; j < n_; ++j) {
                const Entry below = at(rest_, 1, j), s = at(s_, i, i), t = at(t_, j, j);
                const Entry x = quotient(rest(j) + below * t, Real{1} - s * t);
                x_.set_entry(i, j, 0, x);
                add(0, s * x + below, t_, j, j + 1);
            }
        }
    }

    // (T, a matrix with the roots on its diagonal and zeros elsewhere) -> the X with X² = T.
    void root() const {
        load({t_, x_});
        for (int i = m_ - 1; i >= 0; --i) {
            start(0, &t_, i);
            for (int j = i + 1; j < n_; ++j) settle(i, j, quotient(rest(j), at(x_, i, i) + at(x_, j, j)), x_);
        }
    }

    // (S, which indices are together) -> unit triangular X, and T with S X = X T that joins only those.
    void decouple() const {
        load({s_});
        for (const Matrix<L>& m : {Matrix<L>(x_), Matrix<L>(t_)}) std::fill_n(m.data, m.size(), V{});
        x_.shift(V{} + 1);
        for (int i = m_ - 1; i >= 0; --i) {
            t_.set_entry(i, i, 0, at(s_, i, i));
            start(0, nullptr);
            add_rows_below(0, i, 1);
            for (int j = i + 1; j < n_; ++j) {
                if (flag(1, i, j)) {
                    t_.set_entry(i, j, 0, rest(j));
                } else {
                    settle(i, j, quotient(rest(j), at(s_, j, j) - at(s_, i, i)), t_);
                }
            }
        }
        t_.store(call_, call_.result(1), group_);
    }

    // Sets an entry of X, and takes its product with row j of the right factor off the entries that follow.
    void settle(int i, int j, Entry x, const Matrix<L>& right) const {
        x_.set_entry(i, j, 0, x);
        add(0, -x, right, j, j + 1);
    }

    const Call& call_;
    int m_, n_;
    Storage<L> s_, t_, x_, rest_;
    Group group_{};
};

template <Equation kEquation>
void run_for(const Call& call) {
    const double m = call.result(0).rows, n = call.result(0).columns, operations = m * n * (m + n + 60);
    call.is_double ? run<Triangular<double, kEquation>>(call, operations)
                   : run<Triangular<float, kEquation>>(call, operations);
}

}  // namespace

void triangular_solve(const Call& call) { run_for<Equation::kSolve>(call); }
void triangular_divide(const Call& call) { run_for<Equation::kDivide>(call); }
void triangular_stein(const Call& call) { run_for<Equation::kStein>(call); }
void triangular_root(const Call& call) { run_for<Equation::kRoot>(call); }
void triangular_decouple(const Call& call) { run_for<Equation::kDecouple>(call); }

void triangular_sylvester(const Call& call) {
    require(call.operand_count <= 4, "it has more than one array of flags");
    run_for<Equation::kSylvester>(call);
}

}  // namespace jaxmatfun
