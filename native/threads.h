// A batch, shared between the calling thread and XLA's pool.
#pragma once

#include <cstdint>
#include <functional>

#include "call.h"

namespace jaxmatfun {

// Runs work(begin, end) on pieces that cover the range from zero to `count`. `operations` is a rough count of the
// vector operations that all of it takes.
void share(const Call& call, std::int64_t count, double operations,
           const std::function<void(std::int64_t, std::int64_t)>& work);

// Calls Worker(call)(group) for each group of Worker::kGroupSize members. A worker owns its scratch space, and serves
// one piece of the batch.
template <class Worker>
void run(const Call& call, double operations_per_group) {
    constexpr std::int64_t size = Worker::kGroupSize;
    const std::int64_t groups = (call.members() + size - 1) / size;
    share(call, groups, static_cast<double>(groups) * operations_per_group, [&](std::int64_t begin, std::int64_t end) {
        Worker worker(call);
        for (std::int64_t first = begin * size; first < end * size; first += size) {
            worker(Group{first, static_cast<int>(std::min(size, call.members() - first))});
        }
    });
}

}  // namespace jaxmatfun
