// (A, B) -> A B, or (A, B, C) -> A B C, such as a change of basis.
#include <optional>

#include "product.h"

namespace jaxmatfun {
namespace {

// A diagonal factor is given as a column, and stands in the middle of three.
enum class Form : std::uint8_t { kPlain, kAdjoint, kDiagonal };

Form form_of(const Call& call, int factor) { return static_cast<Form>(call.attributes.forms[factor]); }

// A diagonal is held as a row.
std::pair<int, int> held_shape(const Call& call, int factor) {
    const Array& x = call.operand(factor);
    return form_of(call, factor) == Form::kPlain ? std::pair(x.rows, x.columns) : std::pair(x.columns, x.rows);
}

void check_factors(const Call& call) {
    const Integers forms = call.attributes.forms;
    require(call.operand_count <= 3 && forms.size == call.operand_count && are_within(forms, 0, 3),
            "it needs two or three factors, and a form for each");
    int size = call.result(0).rows;
    for (int i = 0; i < call.operand_count; ++i) {
        const auto [rows, columns] = held_shape(call, i);
        const bool is_diagonal = form_of(call, i) == Form::kDiagonal;
        require(is_diagonal ? i == 1 && call.operand_count == 3 && rows == 1 && columns == size : rows == size,
                "a factor does not fit its place");
        size = columns;
    }
    require(size == call.result(0).columns, "the result does not fit the last factor");
}

template <class L>
class Chain {
   public:
    using V = typename L::V;
    static constexpr int kGroupSize = L::kMembers;

    explicit Chain(const Call& call)
        : call_(call), first_(factor(0)), second_(factor(1)), pair_(first_.rows, second_.columns, call.is_complex) {
        if (call.operand_count == 2) return;
        third_.emplace(shape(2).first, shape(2).second, call.is_complex);
        whole_.emplace(first_.rows, third_->columns, call.is_complex);
    }

    void operator()(Group group) {
        const Matrix<L> first = loaded(first_, 0, group), second = loaded(second_, 1, group);
        const Matrix<L>& last = whole_ ? *whole_ : pair_;
        const Matrix<L> result = last.in_place(call_, call_.result(0), group);
        if (third_) {
            form(1) == Form::kDiagonal ? scale_columns(first) : multiply<L>(pair_, first, second);
            multiply(result, Matrix<L>(pair_), loaded(*third_, 2, group));
        } else {
            multiply(result, first, second);
        }
        if (result.data == last.data) last.store(call_, call_.result(0), group);
    }

   private:
    Form form(int i) const { return form_of(call_, i); }
    std::pair<int, int> shape(int i) const { return held_shape(call_, i); }
    Storage<L> factor(int i) const { return {shape(i).first, shape(i).second, call_.is_complex}; }

    // A factor that the whole batch shares is loaded once.
    Matrix<L> loaded(const Matrix<L>& matrix, int i, Group group) {
        const Array& array = call_.operand(i);
        const Matrix<L> view = form(i) == Form::kPlain ? matrix.in_place(call_, array, group) : matrix;
        if (view.data != matrix.data || is_loaded_[i]) return view;
        form(i) == Form::kAdjoint ? matrix.load_adjoint(call_, array, group) : matrix.load(call_, array, group);
        is_loaded_[i] = array.count == 1;
        return matrix;
    }

    void scale_columns(const Matrix<L>& first) const {
        for (int i = 0; i < pair_.rows; ++i) {
            for (int k = 0; k < pair_.width; ++k) {
                const V x = first.vector(i, k, 0), y = second_.vector(0, k, 0);
                pair_.vector(i, k, 0) = x * y;
                if (pair_.parts == 1) continue;
                pair_.vector(i, k, 0) -= first.vector(i, k, 1) * second_.vector(0, k, 1);
                pair_.vector(i, k, 1) = x * second_.vector(0, k, 1) + first.vector(i, k, 1) * y;
            }
        }
    }

    const Call& call_;
    Storage<L> first_, second_, pair_;
    std::optional<Storage<L>> third_, whole_;
    bool is_loaded_[3] = {};
};

}  // namespace

void chain(const Call& call) {
    check_factors(call);
    const Array& first = call.operand(0);
    run_in_a_layout<Chain>(call, std::max({first.rows, first.columns, call.result(0).columns}), call.operand_count);
}

}  // namespace jaxmatfun
