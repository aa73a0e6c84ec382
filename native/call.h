// One call of a kernel: its arrays, its static arguments and its threads, with nothing of XLA in them.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <functional>

#include "scratch.h"
#include "vectors.h"

namespace jaxmatfun {

template <class T>
struct Span {
    const T* data = nullptr;
    std::int64_t size = 0;

    const T& operator[](std::int64_t i) const { return data[i]; }
    const T* begin() const { return data; }
    const T* end() const { return data + size; }
};

// Reads lists from a flat one, in which each stands after its length.
class Lists {
   public:
    explicit Lists(Span<std::int64_t> flat) : next_(flat.data) {}

    Span<std::int64_t> next() {
        const Span<std::int64_t> list{next_ + 1, *next_};
        next_ = list.end();
        return list;
    }

   private:
    const std::int64_t* next_;
};

// Matrices in row-major order. All arrays of a call have the same number of batch axes, and those of length one
// are broadcast.
struct Array {
    char* data;
    int rows, columns;
    std::int64_t matrix_bytes, count;
    Span<std::int64_t> batch;
};

// Consecutive members of the batch that are worked on together, one in each lane. Lanes beyond its size repeat the
// last member, so they compute and store the same numbers, and a ragged batch needs no code of its own.
struct Group {
    std::int64_t first;
    int size;

    std::int64_t member(int lane) const { return first + std::min(lane, size - 1); }
    Group only(int lane) const { return {member(lane), 1}; }
};

using Task = std::function<void()>;

struct Call {
    Scratch<Array> arrays;  // the operands, and then the results, which all have the whole batch
    int operand_count;
    bool is_double, is_complex;  // as the first operand is
    Span<std::int64_t> integers;
    Span<double> numbers;
    std::function<int()> thread_count;
    std::function<void(Task)> schedule;

    const Array& operand(int i) const { return arrays[i]; }
    const Array& result(int i) const { return arrays[operand_count + i]; }
    std::int64_t members() const { return arrays.back().count; }

    // The first numbers, as a struct of doubles.
    template <class Policy>
    Policy policy() const {
        Policy found;
        std::memcpy(&found, numbers.data, sizeof found);
        return found;
    }

    // The first entry of a member's matrix.
    template <class T>
    T* at(const Array& array, std::int64_t member) const {
        const std::int64_t place = array.count == members() ? member : broadcast_place(array, member);
        return reinterpret_cast<T*>(array.data + place * array.matrix_bytes);
    }

    template <class Real>
    std::array<Real*, kLanes<Real>> at(const Array& array, Group group) const {
        std::array<Real*, kLanes<Real>> starts;
        if (array.count == members() && group.size == kLanes<Real>) {
#pragma GCC unroll 8
            for (int lane = 0; lane < kLanes<Real>; ++lane) {
                starts[lane] = reinterpret_cast<Real*>(array.data + (group.first + lane) * array.matrix_bytes);
            }
        } else {
            for (int lane = 0; lane < kLanes<Real>; ++lane) starts[lane] = at<Real>(array, group.member(lane));
        }
        return starts;
    }

   private:
    std::int64_t broadcast_place(const Array& array, std::int64_t member) const {
        if (array.count == 1) return 0;
        std::int64_t place = 0, stride = 1;
        for (std::int64_t axis = array.batch.size - 1; axis >= 0; --axis) {
            const std::int64_t length = arrays.back().batch[axis];
            if (array.batch[axis] != 1) place += member % length * stride;
            stride *= array.batch[axis];
            member /= length;
        }
        return place;
    }
};

}  // namespace jaxmatfun
