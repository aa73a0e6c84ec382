// Matrices for algorithms made of products and sums, in either of two layouts that the same code serves.
#pragma once

#include <complex>

#include "call.h"
#include "lanes.h"
#include "numbers.h"
#include "pieces.h"
#include "threads.h"
#include "vectors.h"

namespace jaxmatfun {

// Across the batch, each lane holds another member, and a vector one entry. That suits many tiny matrices.
// Otherwise a group has one member, and a vector is a piece of a row, padded with zeros. In both, a number for each
// member is a vector: with one member, its lanes are equal.
template <class RealType, bool kIsAcrossTheBatch>
struct Layout {
    using Real = RealType;
    using V = Vector<Real>;
    static constexpr bool kIsAcross = kIsAcrossTheBatch;
    static constexpr int kMembers = kIsAcross ? kLanes<Real> : 1;

    template <class Function>
    static V for_members(Function function) {
        if constexpr (kIsAcross) return by_lanes<Real>(function);
        return splat(static_cast<Real>(function(0)));
    }

    // Finishes a reduction over a matrix's vectors.
    template <class Combine>
    static V folded(V v, Combine combine) {
        if constexpr (kIsAcross) return v;
        Real all = v[0];
#pragma GCC unroll 8
        for (int lane = 1; lane < kLanes<Real>; ++lane) all = combine(all, v[lane]);
        return splat(all);
    }
};

template <class Real>
using Alone = Layout<Real, false>;
template <class Real>
using Across = Layout<Real, true>;

// A view. Further blocks of the same shape may follow it in memory.
template <class L>
struct Matrix {
    using Real = typename L::Real;
    using V = typename L::V;
    using Entry = std::complex<Real>;

    V* data;
    int rows, columns;
    int parts;  // two for a complex matrix, whose real and imaginary parts lie in separate vectors
    int width;  // the vectors in one part of a row

    Matrix(int rows, int columns, bool is_complex)
        : data(nullptr),
          rows(rows),
          columns(columns),
          parts(is_complex ? 2 : 1),
          width(L::kIsAcross ? columns : (columns + kLanes<Real> - 1) / kLanes<Real>) {}

    int size() const { return rows * width * parts; }

    Matrix block(std::int64_t number) const {
        Matrix moved = *this;
        moved.data += number * size();
        return moved;
    }

    V& vector(int i, int k, int part) const {
        return data[i * width * parts + (L::kIsAcross ? k * parts + part : part * width + k)];
    }

    Real& number(int i, int j, int part, int member) const {
        return reinterpret_cast<Real*>(&vector(i, L::kIsAcross ? j : 0, part))[L::kIsAcross ? member : j];
    }

    // One part of an entry, for each member.
    V get(int i, int j, int part = 0) const { return L::kIsAcross ? vector(i, j, part) : splat(number(i, j, part, 0)); }

    void set(int i, int j, int part, V value) const {
        if constexpr (L::kIsAcross) {
            vector(i, j, part) = value;
        } else {
            number(i, j, part, 0) = value[0];
        }
    }

    Complex<V> get_complex(int i, int j) const { return {get(i, j), parts == 2 ? get(i, j, 1) : V{}}; }

    // Adds a multiple of the identity.
    void shift(V amount) const {
        for (int i = 0; i < rows; ++i) set(i, i, 0, get(i, i) + amount);
    }

    // Before all entries are set. A product with a matrix that was not finite may have left NaN there.
    void clear_padding() const {
        for (int i = 0; i < rows && !L::kIsAcross; ++i) {
            for (int part = 0; part < parts; ++part) vector(i, width - 1, part) = V{};
        }
    }

    // For rare cases, which take one member at a time.
    Entry entry(int i, int j, int member) const {
        return {number(i, j, 0, member), parts == 2 ? number(i, j, 1, member) : 0};
    }

    void set_entry(int i, int j, int member, Entry value) const {
        number(i, j, 0, member) = value.real();
        if (parts == 2) number(i, j, 1, member) = value.imag();
    }

    // The caller's own matrix, if that is held as this one is, and otherwise this one.
    Matrix in_place(const Call& call, const Array& array, Group group) const {
        Matrix view = *this;
        if (L::kIsAcross || !is_held_as_given()) return view;
        char* const start = call.at<char>(array, group.first);
        if (reinterpret_cast<std::uintptr_t>(start) % kVectorBytes == 0) view.data = reinterpret_cast<V*>(start);
        return view;
    }

    void load(const Call& call, const Array& array, Group group) const {
        if constexpr (L::kIsAcross) return gather<Real>(call, array, group, data, size());
        Real* const start = call.at<Real>(array, group.first);
        if (is_held_as_given()) return void(std::memcpy(data, start, size() * sizeof(V)));
        parts == 1 ? read<1>(start) : read<2>(start);
    }

    void load_adjoint(const Call& call, const Array& array, Group group) const {
        if constexpr (L::kIsAcross) return gather_adjoint(call, array, group);
        Real* const start = call.at<Real>(array, group.first);
        parts == 1 ? read_adjoint<1>(start) : read_adjoint<2>(start);
    }

    void store(const Call& call, const Array& array, Group group) const {
        if constexpr (L::kIsAcross) return scatter<Real>(call, array, group, data, size());
        Real* const start = call.at<Real>(array, group.first);
        if (is_held_as_given()) return void(std::memcpy(start, data, size() * sizeof(V)));
        parts == 1 ? write<1>(start) : write<2>(start);
    }

    // The largest real or imaginary part. It is NaN if one is not finite.
    V peak() const {
        V top{}, zero_if_finite{};
        for (int k = 0, count = size(); k < count; ++k) {
            top = maximum(top, absolute(data[k]));
            zero_if_finite += data[k] * 0;
        }
        return L::folded(top, maximum<Real>) + L::folded(zero_if_finite, std::plus<Real>());
    }

    // The sum of function(x) over all real and imaginary parts x, for a function that keeps zero.
    template <class Function>
    V total(Function function) const {
        V even{}, odd{};
        const int count = size();
        for (int k = 0; k + 1 < count; k += 2) {
            even += function(data[k]);
            odd += function(data[k + 1]);
        }
        if (count % 2 != 0) even += function(data[count - 1]);
        return L::folded(even + odd, std::plus<Real>());
    }

    V frobenius_norm() const {
        return square_root(total([](V x) { return x * x; }));
    }

   private:
    static constexpr int kWidth = kLanes<Real>;

    bool is_held_as_given() const { return parts == 1 && columns % kWidth == 0; }

    template <int kParts>
    void read(Real* start) const {
        const Pieces<Real, kParts> pieces(start, rows, columns);
        for (int i = 0; i < rows; ++i) {
            for (int k = 0; k < width; ++k) {
                V piece[kParts];
                pieces.read(i, k * kWidth, piece);
                vector(i, k, 0) = piece[0];
                if constexpr (kParts == 2) vector(i, k, 1) = piece[1];
            }
        }
    }

    template <int kParts>
    void write(Real* start) const {
        const Pieces<Real, kParts> pieces(start, rows, columns);
        for (int i = 0; i < rows; ++i) {
            for (int k = 0; k < width; ++k) {
                const V piece[] = {vector(i, k, 0), vector(i, k, kParts - 1)};
                pieces.write(i, k * kWidth, piece);
            }
        }
    }

    // One square of entries at a time.
    template <int kParts>
    void read_adjoint(Real* start) const {
        const Pieces<Real, kParts> pieces(start, columns, rows);
        for (int i = 0; i < rows; i += kWidth) {
            for (int k = 0; k < width; ++k) {
                V re[kWidth], im[kWidth];
#pragma GCC unroll 8
                for (int lane = 0; lane < kWidth; ++lane) {
                    V piece[2] = {};
                    if (k * kWidth + lane < columns) pieces.read(k * kWidth + lane, i, piece);
                    re[lane] = piece[0];
                    im[lane] = -piece[1];
                }
                transpose<Real>(re);
                if constexpr (kParts == 2) transpose<Real>(im);
#pragma GCC unroll 8
                for (int lane = 0; lane < kWidth; ++lane) {
                    if (i + lane >= rows) break;
                    vector(i + lane, k, 0) = re[lane];
                    if constexpr (kParts == 2) vector(i + lane, k, 1) = im[lane];
                }
            }
        }
    }

    void gather_adjoint(const Call& call, const Array& array, Group group) const {
        Scratch<V> given(size());
        gather<Real>(call, array, group, given.data(), size());
        for (int i = 0; i < rows; ++i) {
            for (int j = 0; j < columns; ++j) {
                vector(i, j, 0) = given[(j * rows + i) * parts];
                if (parts == 2) vector(i, j, 1) = -given[(j * rows + i) * 2 + 1];
            }
        }
    }
};

// A matrix with memory of its own, for so many blocks.
template <class L>
class Storage : public Matrix<L> {
   public:
    Storage(int rows, int columns, bool is_complex, int blocks = 1)
        : Matrix<L>(rows, columns, is_complex), vectors_(static_cast<std::size_t>(blocks) * this->size()) {
        this->data = vectors_.data();
    }
    Storage(const Storage&) = delete;
    Storage& operator=(const Storage&) = delete;

   private:
    Scratch<typename L::V> vectors_;
};

// Runs Worker<Layout> in the layout that is faster for matrices with up to n columns.
template <template <class> class Worker, class Real>
void run_in_a_layout(const Call& call, int n, double operations_per_member) {
    // From two vectors in a row on, padding wastes less than moving entries between lanes does.
    const bool is_across = n < 2 * kLanes<Real> && call.members() >= kLanes<Real> / 2 + 1;
    if (is_across) return run<Worker<Across<Real>>>(call, operations_per_member * kLanes<Real>);
    run<Worker<Alone<Real>>>(call, operations_per_member);
}

// `products` is about how many a member takes.
template <template <class> class Worker>
void run_in_a_layout(const Call& call, int n, double products) {
    const double operations = products * (call.is_complex ? 4 : 1) * n * n * (n + 16);
    call.is_double ? run_in_a_layout<Worker, double>(call, n, operations / kLanes<double>)
                   : run_in_a_layout<Worker, float>(call, n, operations / kLanes<float>);
}

}  // namespace jaxmatfun
