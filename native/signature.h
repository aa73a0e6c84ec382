// Turns what XLA passes into a `Call`, if it matches the kernel's line in `interface.h`.
#pragma once

#include <cstddef>
#include <string_view>
#include <vector>

#include "call.h"
#include "xla/ffi/api/c_api.h"

namespace jaxmatfun {

class Signature {
   public:
    explicit Signature(std::string_view text);

    // Fills in the call's arrays, dtype and attributes. Throws a `Mismatch` for a frame that does not fit.
    void read(const XLA_FFI_CallFrame& frame, Call& call) const;

    struct Slot {
        char dtype, rows, columns;
    };

    // The operands, or the results.
    struct Side {
        std::vector<Slot> slots;
        int repeated = -1;  // the slot that has dots, if any
    };

    enum class Type : std::uint8_t { kFlag, kCount, kBound, kIntegers, kNumbers };

    struct Attribute {
        std::string_view name;
        Type type;
        std::size_t offset;  // in `Attributes`
    };

   private:
    Side operands_, results_;
    std::vector<Attribute> attributes_;
};

}  // namespace jaxmatfun
