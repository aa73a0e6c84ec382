#include "signature.h"

#include <string>

namespace jaxmatfun {
namespace {

using Type = Signature::Type;

#define JAXMATFUN_DESCRIBE(type, name) {#name, Type::k##type, offsetof(Attributes, name)},
constexpr Signature::Attribute kAttributes[] = {JAXMATFUN_ATTRIBUTES(JAXMATFUN_DESCRIBE)};
#undef JAXMATFUN_DESCRIBE

// The numbers in one complex matrix then fit an int.
constexpr std::int64_t kLargestSize = 32767;

// Messages are built out of line, so that a check costs one comparison.
[[noreturn, gnu::noinline]] void refuse(const char* side, std::int64_t place, const char* fault) {
    throw Mismatch(std::string(side) + " " + std::to_string(place) + " " + fault);
}

[[noreturn, gnu::noinline]] void refuse(std::string_view attribute, const char* fault) {
    throw Mismatch("the attribute " + std::string(attribute) + " " + fault);
}

// Reads a call's arrays in turn. The first to have a dtype or a size sets it for the others.
class ArrayReader {
   public:
    ArrayReader(Call& call, const XLA_FFI_Buffer& first, const XLA_FFI_Buffer& last) : call_(call), last_(last) {
        call.is_double = first.dtype == XLA_FFI_DataType_F64 || first.dtype == XLA_FFI_DataType_C128;
        real_ = call.is_double ? XLA_FFI_DataType_F64 : XLA_FFI_DataType_F32;
        complex_ = call.is_double ? XLA_FFI_DataType_C128 : XLA_FFI_DataType_C64;
    }

    void read(const Signature::Side& side, void* const* buffers, std::int64_t count, bool are_results) {
        const char* const name = are_results ? "result" : "operand";
        const std::int64_t extra = count - static_cast<std::int64_t>(side.slots.size());
        if (side.repeated < 0 ? extra != 0 : extra < -1) refuse("the count", count, "does not fit the signature");
        for (std::int64_t i = 0; i < count; ++i) {
            const auto& slot = side.slots[i < side.repeated ? i : std::max<std::int64_t>(i - extra, side.repeated)];
            const auto& buffer = *static_cast<const XLA_FFI_Buffer*>(buffers[i]);
            const std::int64_t bytes = entry_bytes(slot.dtype, buffer.dtype), rank = buffer.rank - 2;
            if (bytes == 0) refuse(name, i, "has the wrong dtype");
            if (rank < 0 || buffer.rank != last_.rank) refuse(name, i, "has the wrong number of axes");
            const std::int64_t rows = buffer.dims[rank], columns = buffer.dims[rank + 1];
            if (!fits(slot.rows, rows) || !fits(slot.columns, columns)) refuse(name, i, "has the wrong size");
            std::int64_t members = 1;
            for (std::int64_t axis = 0; axis < rank; ++axis) {
                const std::int64_t length = buffer.dims[axis];
                if (length != last_.dims[axis] && (length != 1 || are_results)) refuse(name, i, "has the wrong batch");
                members *= length;
            }
            call_.arrays.push_back({static_cast<char*>(buffer.data),
                                    static_cast<int>(rows),
                                    static_cast<int>(columns),
                                    rows * columns * bytes,
                                    members,
                                    {buffer.dims, rank}});
        }
        call_.is_complex = entry_ == complex_;
    }

   private:
    // Zero if the letter does not stand for this dtype.
    std::int64_t entry_bytes(char letter, XLA_FFI_DataType dtype) {
        if (letter == 'B') return dtype == XLA_FFI_DataType_PRED ? sizeof(bool) : 0;
        if (letter == 'I') return dtype == XLA_FFI_DataType_S32 ? sizeof(std::int32_t) : 0;
        if (letter == 'T' && entry_ == XLA_FFI_DataType_INVALID) entry_ = dtype;
        if (letter == 'T' && entry_ != dtype) return 0;
        const std::int64_t bytes = call_.is_double ? sizeof(double) : sizeof(float);
        return dtype == real_ && letter != 'C' ? bytes : dtype == complex_ && letter != 'R' ? 2 * bytes : 0;
    }

    bool fits(char letter, std::int64_t size) {
        if (size < 1 || size > kLargestSize) return false;
        if (letter == '1') return size == 1;
        std::int16_t& known = sizes_[letter - 'a'];
        if (known == 0) known = static_cast<std::int16_t>(size);
        return known == size;
    }

    Call& call_;
    const XLA_FFI_Buffer& last_;  // whose batch all must have
    XLA_FFI_DataType real_, complex_, entry_ = XLA_FFI_DataType_INVALID;
    std::int16_t sizes_['z' - 'a' + 1] = {};
};

// One of the attributes that XLA passes.
struct Given {
    std::string_view name;
    XLA_FFI_AttrType kind;
    const void* content;

    template <class T>
    T scalar(XLA_FFI_DataType dtype) const {
        const auto* const found = static_cast<const XLA_FFI_Scalar*>(content);
        if (kind != XLA_FFI_AttrType_SCALAR || found->dtype != dtype) refuse(name, "has the wrong type");
        return *static_cast<const T*>(found->value);
    }

    template <class T>
    T scalar_up_to(XLA_FFI_DataType dtype, T most) const {
        const T value = scalar<T>(dtype);
        if (!(value >= 0 && value <= most)) refuse(name, "is out of range");
        return value;
    }

    template <class T>
    Span<T> list(XLA_FFI_DataType dtype) const {
        const auto* const found = static_cast<const XLA_FFI_Array*>(content);
        if (kind != XLA_FFI_AttrType_ARRAY || found->dtype != dtype) refuse(name, "has the wrong type");
        return {static_cast<const T*>(found->data), static_cast<std::int64_t>(found->size)};
    }

    void store(Type type, void* field) const {
        switch (type) {
            case Type::kFlag: *static_cast<Flag*>(field) = scalar<bool>(XLA_FFI_DataType_PRED); break;
            case Type::kCount:
                *static_cast<Count*>(field) = static_cast<Count>(scalar_up_to(XLA_FFI_DataType_S64, kMostCount));
                break;
            case Type::kBound: *static_cast<Bound*>(field) = scalar_up_to(XLA_FFI_DataType_F64, HUGE_VAL); break;
            case Type::kIntegers: *static_cast<Integers*>(field) = list<std::int64_t>(XLA_FFI_DataType_S64); break;
            case Type::kNumbers: *static_cast<Numbers*>(field) = list<double>(XLA_FFI_DataType_F64); break;
        }
    }
};

}  // namespace

Signature::Signature(std::string_view text) {
    Side* side = &operands_;
    while (!text.empty()) {
        const std::string_view word = text.substr(0, text.find(' '));
        text.remove_prefix(std::min(word.size() + 1, text.size()));
        if (word == "->" || word == ";") {
            side = word == ";" ? nullptr : &results_;
        } else if (side != nullptr) {
            if (word.back() == '.') side->repeated = static_cast<int>(side->slots.size());
            side->slots.push_back({word[0], word[2], word[4]});
        } else {
            const auto is_named = [word](const Attribute& each) { return each.name == word; };
            std::copy_if(std::begin(kAttributes), std::end(kAttributes), std::back_inserter(attributes_), is_named);
        }
    }
}

void Signature::read(const XLA_FFI_CallFrame& frame, Call& call) const {
    const std::int64_t operands = frame.args.size, results = frame.rets.size;
    require(operands > 0 && results > 0, "it has no operand or no result");
    call.operand_count = static_cast<int>(operands);
    call.arrays.reserve(operands + results);
    ArrayReader reader(call, *static_cast<const XLA_FFI_Buffer*>(frame.args.args[0]),
                       *static_cast<const XLA_FFI_Buffer*>(frame.rets.rets[results - 1]));
    reader.read(operands_, frame.args.args, operands, false);
    reader.read(results_, frame.rets.rets, results, true);

    const XLA_FFI_Attrs& given = frame.attrs;
    require(given.size == static_cast<std::int64_t>(attributes_.size()), "the number of attributes is wrong");
    for (std::int64_t i = 0; i < given.size; ++i) {
        const auto& [name, type, offset] = attributes_[i];
        if (name != std::string_view(given.names[i]->ptr, given.names[i]->len)) refuse(name, "is missing");
        Given{name, given.types[i], given.attrs[i]}.store(type, reinterpret_cast<char*>(&call.attributes) + offset);
    }
}

}  // namespace jaxmatfun
