// What the library exports: a handler of XLA's foreign function interface for each kernel.
#include <new>
#include <utility>

#include "kernels.h"
#include "xla/ffi/api/ffi.h"

namespace jaxmatfun {
namespace {

namespace ffi = xla::ffi;
using Kernel = void (*)(const Call&);

Array as_array(const ffi::AnyBuffer& buffer) {
    const auto shape = buffer.dimensions();
    const auto rank = static_cast<std::int64_t>(shape.size()) - 2;
    const std::int64_t rows = shape[rank], columns = shape[rank + 1];
    std::int64_t count = 1;
    for (std::int64_t axis = 0; axis < rank; ++axis) count *= shape[axis];
    return {static_cast<char*>(buffer.untyped_data()),
            static_cast<int>(rows),
            static_cast<int>(columns),
            rows * columns * static_cast<std::int64_t>(ffi::ByteWidth(buffer.element_type())),
            count,
            {shape.begin(), rank}};
}

template <class T>
Span<T> as_span(ffi::Span<const T> span) {
    return {span.begin(), static_cast<std::int64_t>(span.size())};
}

struct Handler {
    Kernel kernel;

    ffi::Error operator()(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                          ffi::Span<const std::int64_t> integers, ffi::Span<const double> numbers) const {
        try {
            const ffi::DataType dtype = operands.get<ffi::AnyBuffer>(0)->element_type();
            Call call{{},
                      static_cast<int>(operands.size()),
                      dtype == ffi::F64 || dtype == ffi::C128,
                      dtype == ffi::C64 || dtype == ffi::C128,
                      as_span(integers),
                      as_span(numbers),
                      [&pool] { return static_cast<int>(pool.num_threads()); },
                      [&pool](Task task) { pool.Schedule(std::move(task)); }};
            call.arrays.reserve(operands.size() + results.size());
            for (std::size_t i = 0; i < operands.size(); ++i) {
                call.arrays.push_back(as_array(*operands.get<ffi::AnyBuffer>(i)));
            }
            for (std::size_t i = 0; i < results.size(); ++i) {
                call.arrays.push_back(as_array(**results.get<ffi::AnyBuffer>(i)));
            }
            if (call.members() > 0) kernel(call);
            return ffi::Error::Success();
        } catch (const std::bad_alloc&) {
            return {ffi::ErrorCode::kResourceExhausted, "a jaxmatfun kernel ran out of memory"};
        }
    }
};

auto* handler_of(Kernel kernel) {
    return ffi::Ffi::Bind()
        .Ctx<ffi::ThreadPool>()
        .RemainingArgs()
        .RemainingRets()
        .Attr<ffi::Span<const std::int64_t>>("integers")
        .Attr<ffi::Span<const double>>("numbers")
        .To(Handler{kernel})
        .release();
}

}  // namespace
}  // namespace jaxmatfun

#pragma GCC visibility push(default)
extern "C" {

#define JAXMATFUN_EXPORT(name)                                               \
    XLA_FFI_Error* jaxmatfun_##name(XLA_FFI_CallFrame* frame) {              \
        static const auto* handler = jaxmatfun::handler_of(jaxmatfun::name); \
        return handler->Call(frame);                                         \
    }
JAXMATFUN_KERNELS(JAXMATFUN_EXPORT)

#define JAXMATFUN_QUOTE(name) #name " "
const char* jaxmatfun_kernel_names() { return JAXMATFUN_KERNELS(JAXMATFUN_QUOTE); }

// Whether this processor can run the build for AVX2. Ask the baseline build.
bool jaxmatfun_has_avx2() {
#ifdef __x86_64__
    return __builtin_cpu_supports("avx2") != 0 && __builtin_cpu_supports("fma") != 0;
#else
    return false;
#endif
}
}
#pragma GCC visibility pop
