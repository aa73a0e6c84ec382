// What the library exports: a handler of XLA's foreign function interface for each kernel.
//
// It uses XLA's C interface alone, and only what the oldest jaxlib that we support has. Within a major version that
// interface only grows. So the headers of any jaxlib give a library that all of them can load, which XLA's C++ wrappers
// do not.
#include <memory>
#include <new>
#include <string>

#include "call.h"
#include "signature.h"

namespace jaxmatfun {
namespace {

XLA_FFI_Error* error(const XLA_FFI_Api* api, XLA_FFI_Error_Code code, const char* message) {
    XLA_FFI_Error_Create_Args arguments{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message, code};
    return api->XLA_FFI_Error_Create(&arguments);
}

bool has_failed(const XLA_FFI_Api* api, XLA_FFI_Error* outcome) {
    XLA_FFI_Error_Destroy_Args arguments{XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, outcome};
    if (outcome != nullptr) api->XLA_FFI_Error_Destroy(&arguments);
    return outcome != nullptr;
}

class XlaPool final : public Pool {
   public:
    explicit XlaPool(const XLA_FFI_CallFrame& frame) : frame_(frame) {}

    int thread_count() const override {
        std::int64_t count = 0;
        XLA_FFI_ThreadPool_NumThreads_Args arguments{XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, nullptr,
                                                     frame_.ctx, &count};
        return has_failed(frame_.api, frame_.api->XLA_FFI_ThreadPool_NumThreads(&arguments)) ? 1
                                                                                             : static_cast<int>(count);
    }

    void schedule(Task task) const override {
        const auto run = [](void* own) { (*std::unique_ptr<Task>(static_cast<Task*>(own)))(); };
        XLA_FFI_ThreadPool_Schedule_Args arguments{XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr, frame_.ctx,
                                                   run, new Task(std::move(task))};
        if (has_failed(frame_.api, frame_.api->XLA_FFI_ThreadPool_Schedule(&arguments))) run(arguments.data);
    }

   private:
    const XLA_FFI_CallFrame& frame_;
};

// XLA asks for this when a handler is registered, and refuses a version above its own.
void state_version(const XLA_FFI_CallFrame& frame) {
    XLA_FFI_Metadata& metadata = *reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame.extension_start)->metadata;
    const int minor = std::min(frame.api->api_version.minor_version, XLA_FFI_API_MINOR);
    metadata.api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, minor};
    metadata.traits = 0;
    metadata.state_type_id = XLA_FFI_UNKNOWN_TYPE_ID;
}

XLA_FFI_Error* handle(const XLA_FFI_CallFrame& frame, void (*kernel)(const Call&), const Signature& signature,
                      const char* description) {
    if (frame.extension_start != nullptr && frame.extension_start->type == XLA_FFI_Extension_Metadata) {
        state_version(frame);
        return nullptr;
    }
    try {
        const XlaPool pool(frame);
        Call call(pool);
        signature.read(frame, call);
        if (call.members() > 0) kernel(call);
        return nullptr;
    } catch (const Mismatch& mismatch) {
        const std::string message = "a jaxmatfun kernel refused a call, as " + (mismatch.what() + std::string(". "));
        return error(frame.api, XLA_FFI_Error_Code_INVALID_ARGUMENT, (message + description).c_str());
    } catch (const std::bad_alloc&) {
        return error(frame.api, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "a jaxmatfun kernel ran out of memory");
    }
}

}  // namespace
}  // namespace jaxmatfun

#pragma GCC visibility push(default)
extern "C" {

#define JAXMATFUN_EXPORT(name, text)                                                    \
    XLA_FFI_Error* jaxmatfun_##name(XLA_FFI_CallFrame* frame) {                         \
        static const auto* signature = new jaxmatfun::Signature(text);                  \
        return jaxmatfun::handle(*frame, jaxmatfun::name, *signature, #name ": " text); \
    }
JAXMATFUN_KERNELS(JAXMATFUN_EXPORT)

// A line for each kernel, and a last one with the attributes' types and the revision.
#define JAXMATFUN_LINE(name, text) #name " " text "\n"
#define JAXMATFUN_TYPED(type, name) #name ":" #type " "
const char* jaxmatfun_interface() {
    return JAXMATFUN_KERNELS(JAXMATFUN_LINE) JAXMATFUN_ATTRIBUTES(JAXMATFUN_TYPED) JAXMATFUN_REVISION;
}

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
