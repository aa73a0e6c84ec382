// (eigenvalues, steps, noise, terms, the blocks above the base...) -> those blocks of f(block row), to second order, in
// the eigenbasis. `given` has the places of the blocks that are passed, and the others are zero.
#include "block_row.h"
#include "differences.h"

namespace jaxmatfun {
namespace {

constexpr int kFirstBlock = 4;

// f's terms are of the first type and the blocks of the second, which is complex if the first is.
template <class Term, class Number>
class DaleckiiKrein {
   public:
    using V = typename Traits<Number>::V;
    using L = Across<RealOf<V>>;
    static constexpr int kGroupSize = L::kMembers;

    explicit DaleckiiKrein(const Call& call)
        : call_(call),
          n_(call.operand(0).rows),
          table_(Table::of(call)),
          given_(call.attributes.given),
          is_self_adjoint_(call.attributes.is_self_adjoint),
          differences_(call),
          blocks_(n_, n_, kIsComplex, table_.blocks()),
          weighted_(n_, n_, kIsComplex, differences_.table_count() > 1 ? table_.blocks() : 0),
          terms_(n_, n_, kIsComplex, differences_.table_count() > 1 ? differences_.table_count() : 0),
          result_(n_, n_, kIsComplex, table_.blocks()) {}

    void operator()(Group group) {
        // Many directions may share one matrix.
        if (!has_tables_) differences_.find(group);
        has_tables_ = std::all_of(&call_.operand(0), &call_.operand(kFirstBlock), [](auto& x) { return x.count == 1; });
        for (int i = 0; i < given_.size; ++i) {
            blocks_.block(given_[i]).load(call_, call_.operand(kFirstBlock + i), group);
        }
        for (int block = 1; block < table_.blocks(); ++block) weigh(result_.block(block), 0, block);
        if (differences_.table_count() > 1) add_second_order();
        for (int block = 1; block < table_.blocks(); ++block) {
            const Matrix<L> y = result_.block(block);
            for (int k = 0, count = y.size(); k < count; ++k) y.data[k] *= differences_.scale();
            y.store(call_, call_.result(block - 1), group);
        }
    }

   private:
    static constexpr bool kIsComplex = Traits<Number>::kParts == 2;

    static Number* entries(const Matrix<L>& m) { return reinterpret_cast<Number*>(m.data); }

    void weigh(const Matrix<L>& to, int p, int block) {
        const Term* const table = differences_.table(p);
        const Number* const from = entries(blocks_.block(block));
        Number* const y = entries(to);
        for (int k = 0, count = n_ * n_; k < count; ++k) y[k] = from[k] * table[k];
    }

    // Without symmetry, the terms at λj come from the transposed block row.
    void add_second_order() {
        add_halves(true, is_self_adjoint_);
        if (is_self_adjoint_) return;
        for (int block = 1; block < table_.blocks(); ++block) {
            Number* const x = entries(blocks_.block(block));
            for (int i = 0; i < n_; ++i) {
                for (int j = 0; j < i; ++j) std::swap(x[i * n_ + j], x[j * n_ + i]);
            }
        }
        add_halves(false, true);
    }

    void add_halves(bool as_it_is, bool mirrored) {
        const int count = differences_.table_count(), size = n_ * n_;
        for (int block = 1; block < table_.blocks(); ++block) {
            const Span<std::int64_t> splits = table_.splits_of(block);
            if (splits.size == 0) continue;
            for (int p = 0; p < count; ++p) {
                for (int t = 0; t < splits.size; t += 2)
                    weigh(weighted_.block(splits[t]), p, static_cast<int>(splits[t]));
                multiply<L>(terms_.block(p), weighted_, blocks_, splits);
            }
            Number* const y = entries(result_.block(block));
            for (int i = 0; i < n_; ++i) {
                for (int j = 0; j < n_; ++j) {
                    const Number half = differences_.half(i, j, entries(terms_) + i * n_ + j, size);
                    if (as_it_is) y[i * n_ + j] += half;
                    if (mirrored) y[j * n_ + i] += is_self_adjoint_ ? conj(half) : half;
                }
            }
        }
    }

    const Call& call_;
    int n_;
    Table table_;
    Span<std::int64_t> given_;
    bool is_self_adjoint_, has_tables_ = false;
    Differences<Term> differences_;
    Storage<L> blocks_, weighted_, terms_, result_;
};

template <class V>
void run_for_precision(const Call& call, double operations) {
    const Array& terms = call.operand(kFirstBlock - 1);
    const bool has_complex_terms = terms.matrix_bytes > std::int64_t{sizeof(RealOf<V>)} * terms.rows * terms.columns;
    require(call.is_complex || !has_complex_terms, "the terms are complex, but the blocks are real");
    if (has_complex_terms) return run<DaleckiiKrein<Complex<V>, Complex<V>>>(call, 4 * operations);
    if (call.is_complex) return run<DaleckiiKrein<V, Complex<V>>>(call, 2 * operations);
    run<DaleckiiKrein<V, V>>(call, operations);
}

}  // namespace

void daleckii_krein(const Call& call) {
    const int blocks = Table::checked(call).blocks();
    const Integers given = call.attributes.given;
    require(given.size == call.operand_count - kFirstBlock && are_within(given, 1, blocks) &&
                call.result_count() == blocks - 1,
            "the blocks do not fit the table");
    check_series(call);
    const double n = call.operand(0).rows, operations = n * n * (100 + n) * call.attributes.table_count;
    call.is_double ? run_for_precision<Doubles>(call, operations) : run_for_precision<Floats>(call, operations);
}

}  // namespace jaxmatfun
