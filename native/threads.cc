#include "threads.h"

#include <atomic>
#include <memory>
#include <new>
#include <thread>

namespace jaxmatfun {
namespace {

// About 20 microseconds, which is what it takes to wake a thread.
constexpr double kOperationsPerThread = 1e5;
// A thread that starts late still finds some left, and the last piece keeps the others waiting only briefly.
constexpr std::int64_t kPiecesPerThread = 8;

struct Progress {
    std::atomic<std::int64_t> taken{0}, finished{0};
    std::atomic<bool> is_out_of_memory{false};
};

}  // namespace

void share(const Call& call, std::int64_t count, double operations,
           const std::function<void(std::int64_t, std::int64_t)>& work) {
    const auto worthwhile = std::min(count, static_cast<std::int64_t>(operations / kOperationsPerThread));
    const std::int64_t threads = worthwhile < 2 ? 1 : std::min<std::int64_t>(worthwhile, call.pool.thread_count());
    if (threads < 2) return work(0, count);

    const std::int64_t pieces = std::min(count, threads * kPiecesPerThread);
    const auto progress = std::make_shared<Progress>();
    // A task may start after this function has returned. It then finds no piece left, and never touches `work`.
    const auto take_pieces = [progress, pieces, count, &work] {
        for (std::int64_t piece = progress->taken++; piece < pieces; piece = progress->taken++) {
            try {
                work(count * piece / pieces, count * (piece + 1) / pieces);
            } catch (const std::bad_alloc&) {
                progress->is_out_of_memory = true;
            }
            ++progress->finished;
        }
    };
    try {
        for (std::int64_t i = 1; i < threads; ++i) call.pool.schedule(take_pieces);
    } catch (const std::bad_alloc&) {
        progress->is_out_of_memory = true;
    }
    // This thread works too, and then waits only for pieces that are running. So a busy pool cannot make it hang.
    take_pieces();
    while (progress->finished < pieces) std::this_thread::yield();
    if (progress->is_out_of_memory) throw std::bad_alloc();
}

}  // namespace jaxmatfun
