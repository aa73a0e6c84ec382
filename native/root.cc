// The square root and its inverse, by Denman–Beavers and then Newton–Schulz steps. `roots.py` and `convergence.py` in
// `_algorithms/general/iterations/` are the reference.
//
// root_plan: (A, whether it is wanted) -> (root, its inverse, steps of each kind, ‖root² - A‖ / ‖A‖). Without
// convergence the numbers are NaN, and the steps zero.
// root_blocks: (all blocks of a block row..., steps of each kind) -> those of the root or its inverse.
#include "block_row.h"
#include "inversion.h"

namespace jaxmatfun {
namespace {

// Y tends to the root, and Z to its inverse.
template <class L>
class Iteration {
   public:
    using V = typename L::V;
    using Real = typename L::Real;

    Iteration(Table table, int n, bool is_complex)
        : blocks(table, n, is_complex, 5),
          y(blocks[0]),
          z(blocks[1]),
          y_inverse(blocks[2]),
          z_inverse(blocks[3]),
          residual(blocks[4]),
          inverter_(n, is_complex) {}

    void start() const {
        blocks.clear(z);
        z.shift(V{} + 1);
    }

    // Returns the scale that makes the determinant of Y Z one.
    V find_inverses() {
        const V sum = invert_row(y_inverse, y) + invert_row(z_inverse, z);
        return L::for_members([&](int m) { return std::exp(-sum[m] / static_cast<Real>(2 * y.rows)); });
    }

    void denman_beavers(Mask<V> is_wanted, V scale) const {
        const V own = scale / 2, other = Real{0.5} / scale;
        for (int k = 0, count = blocks.size(); k < count; ++k) {
            y.data[k] = is_wanted ? y.data[k] * own + z_inverse.data[k] * other : y.data[k];
            z.data[k] = is_wanted ? z.data[k] * own + y_inverse.data[k] * other : z.data[k];
        }
    }

    void find_residual() const {
        blocks.multiply(residual, z, y);
        residual.shift(V{} - 1);
    }

    // From the residual that was found last.
    void newton_schulz(Mask<V> is_wanted) const {
        const Matrix<L> of_y = y_inverse, of_z = z_inverse;
        blocks.multiply(of_y, y, residual);
        blocks.multiply(of_z, residual, z);
        for (int k = 0, count = blocks.size(); k < count; ++k) {
            y.data[k] = is_wanted ? y.data[k] - Real{0.5} * of_y.data[k] : y.data[k];
            z.data[k] = is_wanted ? z.data[k] - Real{0.5} * of_z.data[k] : z.data[k];
        }
    }

    BlockRows<L> blocks;
    Matrix<L> y, z, y_inverse, z_inverse, residual;

   private:
    V invert_row(const Matrix<L>& inverse, const Matrix<L>& x) {
        const V log_determinant = inverter_(inverse, x);
        blocks.invert_above_the_base(inverse, x, residual);
        return log_determinant;
    }

    Inverter<L> inverter_;
};

template <class L>
class RootPlan {
   public:
    using V = typename L::V;
    using Real = typename L::Real;
    static constexpr int kGroupSize = L::kMembers;

    explicit RootPlan(const Call& call)
        : call_(call),
          policy_(call.attributes),
          n_(call.operand(0).rows),
          work_(Table::of_a_matrix(), n_, call.is_complex),
          growth_(Table::of_a_matrix(), n_, call.is_complex, policy_.growth_squarings > 0 ? 2 : 0) {}

    void operator()(Group group) {
        const V wanted =
            L::for_members([&](int m) { return *call_.at<bool>(call_.operand(1), group.member(m)) ? 1 : 0; });
        work_.y.load(call_, call_.operand(0), group);
        work_.start();
        V steps[2] = {};
        const Mask<V> has_converged = polish(approach(wanted > 0, steps[0]), steps[1]);
        for (int which = 0; which < 2; ++which) {
            if (any(~has_converged))
                work_.blocks.scale(work_.blocks[which], has_converged ? V{} + 1 : splat(kNan<Real>));
            work_.blocks[which].store(call_, call_.result(which), group);
        }
        const V error = relative_residual(group);
        for (int m = 0; m < group.size; ++m) {
            for (int kind = 0; kind < 2; ++kind) {
                *call_.at<std::int32_t>(call_.result(2 + kind), group.member(m)) =
                    has_converged[m] != 0 ? static_cast<std::int32_t>(steps[kind][m]) : 0;
            }
            *call_.at<Real>(call_.result(4), group.member(m)) = error[m];
        }
    }

   private:
    static Real real(double x) { return static_cast<Real>(x); }

    // Returns where it arrived. The residual of the last iterate stays in place for the first polishing step.
    Mask<V> approach(Mask<V> is_running, V& taken) {
        Mask<V> has_arrived{};
        for (int step = 0; step < policy_.most_newton_steps && any(is_running); ++step) {
            const V scale = work_.find_inverses();
            Mask<V> is_sound = kUnitRoundoff<Real> * sensitivity() < real(policy_.singular_share);
            if (step > 0) {
                const V excess = modulus(trace_of_product(work_.y_inverse, work_.z_inverse)) - real(n_);
                is_sound &= excess < real(policy_.most_excess);
                if (policy_.growth_squarings > 0) is_sound &= grow(step == 1) < real(policy_.most_growth);
            }
            work_.denman_beavers(is_running, scale);
            work_.find_residual();
            const V norm = work_.residual.frobenius_norm();
            taken += is_running ? V{} + 1 : V{};
            has_arrived |= is_running & is_sound & (norm <= real(policy_.handover));
            is_running &= is_sound & (norm > real(policy_.handover));
        }
        return has_arrived;
    }

    Mask<V> polish(Mask<V> has_arrived, V& taken) const {
        Mask<V> is_running = has_arrived;
        V last = splat(std::numeric_limits<Real>::infinity());
        for (int step = 0; step < policy_.most_polishes && any(is_running); ++step) {
            if (step > 0) work_.find_residual();
            const V norm = work_.residual.frobenius_norm();
            work_.newton_schulz(is_running);
            taken += is_running ? V{} + 1 : V{};
            is_running &= ~((norm <= real(policy_.settled_below)) | (norm > real(policy_.stalled) * last));
            last = norm;
        }
        return has_arrived & ~is_running;
    }

    // By how many roundings those of Y's entries can move its determinant.
    V sensitivity() const {
        V sum{};
        for (int i = 0; i < n_; ++i) {
            for (int j = 0; j < n_; ++j) {
                sum += call_.is_complex ? modulus(work_.y.get_complex(i, j) * work_.y_inverse.get_complex(j, i))
                                        : absolute(work_.y.get(i, j) * work_.y_inverse.get(j, i));
            }
        }
        return sum;
    }

    // Multiplies the growth by I - M⁻¹, and returns the modulus of its trace after the squarings.
    V grow(bool is_first) const {
        const Matrix<L> growth = growth_[0], factor = is_first ? growth : work_.residual;
        multiply(factor, work_.y_inverse, work_.z_inverse);
        factor.shift(V{} - 1);  // the sign is lost in the squarings
        if (!is_first) {
            multiply(growth_[1], growth, factor);
            growth_.copy(growth, growth_[1]);
        }
        Matrix<L> power = growth;
        for (int done = 1; done < policy_.growth_squarings; ++done) {
            const Matrix<L> square = done % 2 == 0 ? work_.residual : growth_[1];
            multiply(square, power, power);
            power = square;
        }
        return modulus(trace_of_product(power, power));
    }

    Complex<V> trace_of_product(const Matrix<L>& a, const Matrix<L>& b) const {
        Complex<V> sum{};
        for (int i = 0; i < n_; ++i) {
            for (int j = 0; j < n_; ++j) sum += a.get_complex(i, j) * b.get_complex(j, i);
        }
        return sum;
    }

    V relative_residual(Group group) const {
        const Matrix<L> a = work_.y_inverse, gap = work_.residual;
        a.load(call_, call_.operand(0), group);
        multiply(gap, work_.y, work_.y);
        for (int k = 0, count = a.size(); k < count; ++k) gap.data[k] -= a.data[k];
        return gap.frobenius_norm() / a.frobenius_norm();
    }

    const Call& call_;
    const Attributes& policy_;
    int n_;
    Iteration<L> work_;
    BlockRows<L> growth_;  // and a spare matrix
};

template <class L>
class RootBlocks {
   public:
    using V = typename L::V;
    using Real = typename L::Real;
    static constexpr int kGroupSize = L::kMembers;

    explicit RootBlocks(const Call& call)
        : call_(call), work_(Table::of(call), call.operand(0).rows, call.is_complex) {}

    void operator()(Group group) {
        const int count = work_.blocks.table.blocks();
        const auto steps = [&](int kind) {
            const Array& counts = call_.operand(count + kind);
            return L::for_members(
                [&](int m) { return static_cast<Real>(*call_.at<std::int32_t>(counts, group.member(m))); });
        };
        for (int block = 0; block < count; ++block) work_.y.block(block).load(call_, call_.operand(block), group);
        work_.start();
        for (V left = steps(0); any(left > 0); left -= 1) work_.denman_beavers(left > 0, work_.find_inverses());
        for (V left = steps(1); any(left > 0); left -= 1) {
            work_.find_residual();
            work_.newton_schulz(left > 0);
        }
        const Matrix<L> root = call_.attributes.is_inverse ? work_.z : work_.y;
        for (int block = 0; block < count; ++block) root.block(block).store(call_, call_.result(block), group);
    }

   private:
    const Call& call_;
    Iteration<L> work_;
};

}  // namespace

void root_plan(const Call& call) { run_in_a_layout<RootPlan>(call, call.operand(0).rows, 40); }

void root_blocks(const Call& call) {
    const Table table = Table::checked(call);
    require(call.operand_count == table.blocks() + 2 && call.result_count() == table.blocks(),
            "the blocks do not fit the table");
    run_in_a_layout<RootBlocks>(call, call.operand(0).rows, 30 * table.products());
}

}  // namespace jaxmatfun
