// The algebra of block rows, as in `_core/block_rows/`: a matrix polynomial, cut off after the blocks in its table.
#pragma once

#include "call.h"
#include "matrix.h"
#include "product.h"

namespace jaxmatfun {

// Block zero is the base. `Table.flattened` in `_core/block_rows/table.py` writes the lists.
struct Table {
    Span<std::int64_t> starts;  // where each block's pairs begin, and last where they all end
    Span<std::int64_t>
        pairs;  // the two blocks of each product that adds to it: (base, itself), (itself, base), the rest

    static Table of(const Call& call) { return {call.attributes.starts, call.attributes.pairs}; }

    static Table checked(const Call& call) {
        const Table table = of(call);
        const auto& [starts, pairs] = table;
        require(starts.size >= 2 && starts.size <= kMostCount && starts[0] == 0 && starts[1] == 2 &&
                    are_within(starts, 0, pairs.size + 1) && starts[starts.size - 1] == pairs.size &&
                    are_within(pairs, 0, table.blocks()),
                "starts and pairs are no table of blocks");
        for (int block = 1; block < table.blocks(); ++block) {
            const std::int64_t length = table.pairs_of(block).size;
            require(length >= 4 && length % 2 == 0, "a block lacks its products with the base");
        }
        return table;
    }

    static Table of_a_matrix() {
        static constexpr std::int64_t starts[] = {0, 2}, pairs[] = {0, 0};
        return {{starts, 2}, {pairs, 2}};
    }

    int blocks() const { return static_cast<int>(starts.size) - 1; }
    double products() const { return static_cast<double>(pairs.size) / 2; }
    Span<std::int64_t> pairs_of(int block) const {
        return {pairs.data + starts[block], starts[block + 1] - starts[block]};
    }
    // Those without the base.
    Span<std::int64_t> splits_of(int block) const { return {pairs_of(block).data + 4, pairs_of(block).size - 4}; }
};

// So many block rows of one shape, in one allocation. A block row is the view of its base, which its other blocks
// follow.
template <class L>
class BlockRows {
   public:
    using V = typename L::V;

    BlockRows(Table table, int n, bool is_complex, int count)
        : table(table), storage_(n, n, is_complex, count * table.blocks()) {}

    Matrix<L> operator[](int i) const { return storage_.block(std::int64_t{i} * table.blocks()); }

    // The vectors in a block row. Sums of block rows are plain loops over them.
    int size() const { return storage_.size() * table.blocks(); }

    void multiply(const Matrix<L>& c, const Matrix<L>& a, const Matrix<L>& b) const {
        for (int block = 0; block < table.blocks(); ++block) {
            jaxmatfun::multiply(c.block(block), a, b, table.pairs_of(block));
        }
    }

    // From the inverse of the base, which is in place.
    void invert_above_the_base(const Matrix<L>& inverse, const Matrix<L>& x, const Matrix<L>& spare) const {
        for (int block = 1; block < table.blocks(); ++block) {
            const Span<std::int64_t> pairs = table.pairs_of(block);
            jaxmatfun::multiply(spare, x, inverse, {pairs.data + 2, pairs.size - 2});
            for (int k = 0, count = spare.size(); k < count; ++k) spare.data[k] = -spare.data[k];
            jaxmatfun::multiply(inverse.block(block), inverse, spare);
        }
    }

    void scale(const Matrix<L>& x, V factor) const {
        for (int k = 0, count = size(); k < count; ++k) x.data[k] *= factor;
    }

    void copy(const Matrix<L>& to, const Matrix<L>& from) const { std::copy_n(from.data, size(), to.data); }
    void clear(const Matrix<L>& x) const { std::fill_n(x.data, size(), V{}); }

    Table table;

   private:
    Storage<L> storage_;
};

}  // namespace jaxmatfun
