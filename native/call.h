// One call of a kernel: its arrays, its static arguments and its threads, with nothing of XLA in them.
#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <stdexcept>

#include "interface.h"
#include "scratch.h"
#include "vectors.h"

namespace jaxmatfun {

template <class T>
struct Span {
    const T* data;
    std::int64_t size;

    const T& operator[](std::int64_t i) const { return data[i]; }
    const T* begin() const { return data; }
    const T* end() const { return data + size; }
};

using Flag = bool;
using Count = int;
using Bound = double;
using Integers = Span<std::int64_t>;
using Numbers = Span<double>;

// Counts are of steps, bits or orders. The largest of those is the order of a series, at 511.
constexpr std::int64_t kMostCount = 1024;

// A call sets only those that its kernel's signature names.
struct Attributes {
#define JAXMATFUN_FIELD(type, name) type name;
    JAXMATFUN_ATTRIBUTES(JAXMATFUN_FIELD)
#undef JAXMATFUN_FIELD
};

// A call that does not fit its kernel. XLA gets it as an error.
struct Mismatch : std::runtime_error {
    using std::runtime_error::runtime_error;
};

// For what a signature cannot say. A kernel checks that before it reads any array.
inline void require(bool condition, const char* fault) {
    if (!condition) throw Mismatch(fault);
}

inline bool are_within(Integers list, std::int64_t first, std::int64_t end) {
    return std::all_of(list.begin(), list.end(), [=](std::int64_t x) { return first <= x && x < end; });
}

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

class Pool {
   public:
    virtual int thread_count() const = 0;
    virtual void schedule(Task task) const = 0;

   protected:
    ~Pool() = default;
};

struct Call {
    const Pool& pool;
    Scratch<Array> arrays;  // the operands, and then the results, which all have the whole batch
    int operand_count = 0;
    bool is_double = false, is_complex = false;  // as the signature's T is
    Attributes attributes;

    explicit Call(const Pool& pool) : pool(pool) {}

    const Array& operand(int i) const { return arrays[i]; }
    const Array& result(int i) const { return arrays[operand_count + i]; }
    int result_count() const { return static_cast<int>(arrays.size()) - operand_count; }
    std::int64_t members() const { return arrays.back().count; }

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

#define JAXMATFUN_DECLARE(name, signature) void name(const Call& call);
JAXMATFUN_KERNELS(JAXMATFUN_DECLARE)
#undef JAXMATFUN_DECLARE

}  // namespace jaxmatfun
