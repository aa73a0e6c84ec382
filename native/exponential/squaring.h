// A Taylor polynomial and its squarings, on block blocks. `exponential.py` and `iterate.py` in
// `_algorithms/general/squaring/` are the reference.
#pragma once

#include <utility>

#include "../block_row.h"
#include "policy.h"

namespace jaxmatfun {

template <class L>
class Squaring {
   public:
    using V = typename L::V;
    using Real = typename L::Real;

    Squaring(const Attributes& policy, Table table, int n, bool is_complex)
        : blocks(table, n, is_complex, 7),
          x(blocks[0]),
          square(blocks[1]),
          cube(blocks[2]),
          y(blocks[3]),
          policy_(policy),
          n_(n),
          diagonals_(1, n, false, 2) {}

    void find_powers() const {
        blocks.multiply(square, x, x);
        blocks.multiply(cube, square, x);
    }

    // Multiplies X by the factor, and sets Y to exp(X) - I through order 21, in three more products.
    void start_from_powers(V factor) const {
        const auto c = [this](int i) { return static_cast<Real>(policy_.coefficients[i - 1]); };
        const Matrix<L> first = blocks[4], left = blocks[5], right = blocks[6];
        V *const x1 = x.data, *const x2 = square.data, *const x3 = cube.data, *const y0 = first.data;
        V *const y1 = y.data, *const p = left.data, *const q = right.data;
        const int count = blocks.size();
        {
            const Real c1 = c(1), c2 = c(2), c3 = c(3);
            const V of_square = factor * factor, of_cube = of_square * factor;
            for (int k = 0; k < count; ++k) {
                const V t1 = x1[k] * factor, t2 = x2[k] * of_square, t3 = x3[k] * of_cube;
                x1[k] = t1, x2[k] = t2, x3[k] = t3;
                p[k] = c1 * t3 + c2 * t2 + c3 * t1;
            }
        }
        blocks.multiply(first, cube, left);
        {
            const Real c4 = c(4), c5 = c(5), c6 = c(6), c7 = c(7), c8 = c(8);
            for (int k = 0; k < count; ++k) {
                const V t0 = y0[k], t2 = x2[k], t3 = x3[k];
                p[k] = t0 + c4 * t3 + c5 * t2 + c6 * x1[k];
                q[k] = t0 + c7 * t3 + c8 * t2;
            }
        }
        blocks.multiply(y, left, right);
        {
            const Real c9 = c(9), c10 = c(10), c11 = c(11), c12 = c(12), c13 = c(13), c14 = c(14);
            const Real c15 = c(15), c16 = c(16), c17 = c(17), c18 = c(18), c19 = c(19), c20 = c(20);
            for (int k = 0; k < count; ++k) {
                const V t0 = y0[k], t1 = x1[k], t2 = x2[k], t3 = x3[k], t = y1[k] + c9 * t0 + c10 * t3 + c11 * t2;
                p[k] = t + c12 * t3 + c13 * t2 + c14 * t1;
                q[k] = t + c15 * t0 + c16 * t1;
                y0[k] = c17 * t + c18 * t0 + c19 * t3 + c20 * t2;
            }
        }
        blocks.multiply(y, left, right);
        for (int k = 0; k < count; ++k) y1[k] = y1[k] + y0[k] + x1[k];
    }

    // The same for an X that is halved already, by Horner's rule, which rounds in another way.
    void start_by_horner() const {
        const Matrix<L> product = blocks[4];
        blocks.clear(y);
        for (int degree = policy_.degree; degree > 0; --degree) {
            blocks.multiply(product, x, y);
            const Real share = 1 / static_cast<Real>(degree);
            for (int k = 0, count = blocks.size(); k < count; ++k) y.data[k] = (x.data[k] + product.data[k]) * share;
        }
    }

    // Sets Y to I + Y, squared so many times. Returns the hump: the most that a diagonal entry would have grown to,
    // had it been squared alone.
    V square_repeatedly(V counts) const {
        // The identity is held apart, as adding it would round away the slow modes of a stiff matrix.
        const Matrix<L> ones = diagonals_, humps = diagonals_.block(1);
        for (int i = 0; i < n_; ++i) {
            ones.set(0, i, 0, V{} + 1);
            humps.set(0, i, 0, V{});
        }
        for (; any(counts > 0); counts -= 1) square_once(counts > 0, ones, humps);
        V hump{};
        for (int i = 0; i < n_; ++i) {
            y.set(i, i, 0, y.get(i, i) + ones.get(0, i));
            hump = maximum(hump, humps.get(0, i));
        }
        return hump;
    }

    // Sets Y to what so many squarings would give, in single steps.
    void step(int replaced) const {
        const Matrix<L> single = blocks[4], product = blocks[5];
        blocks.copy(single, y);
        for (int left = (1 << replaced) - 1; left > 0; --left) {
            blocks.multiply(product, single, y);
            blocks.copy(y, product);
        }
    }

    BlockRows<L> blocks;
    Matrix<L> x, square, cube, y;

   private:
    void square_once(Mask<V> is_wanted, const Matrix<L>& ones, const Matrix<L>& humps) const {
        const Matrix<L> product = blocks[4], before = blocks[5];
        blocks.multiply(product, y, y);
        for (int i = 0; i < n_; ++i) before.set(0, i, 0, y.get(i, i));
        for (int block = 0; block < blocks.table.blocks(); ++block) {
            const Matrix<L> old = y.block(block), squared = product.block(block);
            for (int i = 0; i < n_; ++i) {
                const V of_row = ones.get(0, i);
                for (int part = 0; part < old.parts; ++part) {
                    for (int k = 0; k < old.width; ++k) {
                        V& entry = old.vector(i, k, part);
                        const V next = squared.vector(i, k, part) + entry * (of_row + ones.vector(0, k, 0));
                        entry = L::kIsAcross ? (is_wanted ? next : entry) : next;
                    }
                }
            }
        }
        for (int i = 0; i < n_; ++i) {
            const V one = ones.get(0, i), hump = maximum(humps.get(0, i), absolute(before.get(0, i) + one));
            humps.set(0, i, 0, is_wanted ? hump * hump : humps.get(0, i));
            // A diagonal entry that has decayed takes its one back, and so keeps its relative accuracy.
            const V taken = (is_wanted & (before.get(0, i) < -static_cast<Real>(policy_.decayed))) ? one : V{};
            if (!L::kIsAcross && taken[0] == 0) continue;
            y.set(i, i, 0, y.get(i, i) + taken);
            ones.set(0, i, 0, one - taken);
        }
    }

    const Attributes& policy_;
    int n_;
    Storage<L> diagonals_;
};

}  // namespace jaxmatfun
