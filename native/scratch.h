// Arrays that live for one call. A call on one tiny matrix would spend a fifth of its time in `malloc`.
#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <vector>

#include "vectors.h"

namespace jaxmatfun {

// Hands out a thread's buffer piece by piece, and starts again once all have come back.
class Arena {
   public:
    static Arena& of_this_thread() {
        static thread_local Arena arena;
        return arena;
    }

    void* take(std::size_t bytes) {
        bytes = (bytes + kVectorBytes - 1) / kVectorBytes * kVectorBytes;
        if (kIsChecked || bytes == 0 || bytes > sizeof buffer_ - used_) return nullptr;
        ++lent_;
        used_ += bytes;
        return buffer_ + used_ - bytes;
    }

    bool take_back(const void* piece) {
        if (std::less<const void*>()(piece, buffer_) || !std::less<const void*>()(piece, std::end(buffer_))) {
            return false;
        }
        if (--lent_ == 0) used_ = 0;
        return true;
    }

   private:
    // The address sanitiser can only guard arrays that have allocations of their own.
#ifdef __SANITIZE_ADDRESS__
    static constexpr bool kIsChecked = true;
#else
    static constexpr bool kIsChecked = false;
#endif

    // Enough for a derivative of the exponential at 8 × 8. More work than that hides the cost of the heap.
    alignas(kVectorBytes) char buffer_[32 * 1024];
    std::size_t used_, lent_;
};

template <class T>
struct FromArena {
    using value_type = T;

    FromArena() = default;
    template <class Other>
    explicit FromArena(const FromArena<Other>& /*other*/) {}

    T* allocate(std::size_t count) {
        void* const piece = Arena::of_this_thread().take(count * sizeof(T));
        return piece != nullptr ? static_cast<T*>(piece) : std::allocator<T>().allocate(count);
    }

    void deallocate(T* piece, std::size_t count) {
        if (!Arena::of_this_thread().take_back(piece)) std::allocator<T>().deallocate(piece, count);
    }

    bool operator==(FromArena /*other*/) const { return true; }
    bool operator!=(FromArena /*other*/) const { return false; }
};

// It must be destroyed by the thread that made it.
template <class T>
using Scratch = std::vector<T, FromArena<T>>;

}  // namespace jaxmatfun
