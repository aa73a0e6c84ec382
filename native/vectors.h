// Vectors of real numbers, from the vector extension of GCC and Clang, which maps them to any processor's registers.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#ifdef __AVX2__
#include <immintrin.h>
#endif

// The kernels find failure by NaN, and rely on the order of their sums. GCC names each such flag, and Clang the first
// two.
#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__ || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || \
    defined(__NO_SIGNED_ZEROS__) || (defined(__GCC_IEC_559_COMPLEX) && __GCC_IEC_559_COMPLEX < __GCC_IEC_559)
#error "jaxmatfun's kernels are wrong under -ffast-math, -Ofast and their parts. Take those out of CXXFLAGS and CFLAGS."
#endif
#ifdef __clang__
// This undoes the parts that Clang does not name.
#pragma float_control(precise, on)
#pragma clang fp contract(fast)
#endif

namespace jaxmatfun {

#ifdef __AVX2__
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

using Floats = float __attribute__((vector_size(kVectorBytes)));
using Doubles = double __attribute__((vector_size(kVectorBytes)));

template <class Real>
using Vector = std::conditional_t<std::is_same_v<Real, float>, Floats, Doubles>;
template <class V>
using RealOf = std::conditional_t<std::is_same_v<V, Floats>, float, double>;
// What a comparison gives: an integer in each lane, with all of its bits set where the comparison holds.
template <class V>
using Mask = decltype(V{} < V{});

template <class Real>
constexpr int kLanes = kVectorBytes / sizeof(Real);
template <class Real>
constexpr Real kUnitRoundoff = std::numeric_limits<Real>::epsilon() / 2;
template <class Real>
constexpr Real kNan = std::numeric_limits<Real>::quiet_NaN();
// 2 to this power overflows. The smallest normal number is 2 to the power 2 - kTopExponent.
template <class Real>
constexpr int kTopExponent = std::numeric_limits<Real>::max_exponent;
// A sum of squares below this has lost digits to underflow.
template <class Real>
constexpr Real kLeastSquare = std::numeric_limits<Real>::min() / std::numeric_limits<Real>::epsilon();

template <class To, class From>
inline To bit_cast(From from) {
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

template <class Real>
inline Vector<Real> splat(Real x) {
    return x - Vector<Real>{};
}

template <class Real>
inline Vector<Real> load_unaligned(const Real* numbers) {
    Vector<Real> v;
    std::memcpy(&v, numbers, sizeof v);
    return v;
}

template <class Real>
inline void store_unaligned(Real* numbers, Vector<Real> v) {
    std::memcpy(numbers, &v, sizeof v);
}

template <class Real, class Function, int... kLane>
inline Vector<Real> by_lanes(Function function, std::integer_sequence<int, kLane...> /*lanes*/) {
    return Vector<Real>{static_cast<Real>(function(kLane))...};
}

// The vector whose lanes are function(0), function(1), and so on.
template <class Real, class Function>
inline Vector<Real> by_lanes(Function function) {
    return by_lanes<Real>(function, std::make_integer_sequence<int, kLanes<Real>>());
}

template <class M>
inline bool any(M mask) {
#ifdef __AVX2__
    return _mm256_movemask_epi8(bit_cast<__m256i>(mask)) != 0;
#else
    using Words = std::uint64_t __attribute__((vector_size(kVectorBytes)));
    const auto words = bit_cast<Words>(mask);
    std::uint64_t all = 0;
#pragma GCC unroll 4
    for (int i = 0; i < kVectorBytes / 8; ++i) all |= words[i];
    return all != 0;
#endif
}

template <class V>
inline V absolute(V x) {
    return bit_cast<V>(bit_cast<Mask<V>>(x) & ~bit_cast<Mask<V>>(-V{}));
}

// It is x where y is NaN.
template <class V>
inline V maximum(V x, V y) {
    return y > x ? y : x;
}

template <class V>
inline V square_root(V x) {
#ifdef __AVX2__
    if constexpr (std::is_same_v<V, Floats>)
        return _mm256_sqrt_ps(x);
    else
        return _mm256_sqrt_pd(x);
#else
    return by_lanes<RealOf<V>>([&](int lane) { return std::sqrt(x[lane]); });
#endif
}

template <class Real>
using Bits = std::conditional_t<std::is_same_v<Real, float>, std::int32_t, std::int64_t>;
template <class Real>
constexpr int kMantissaBits = std::numeric_limits<Real>::digits - 1;

// floor(log2 |x|) for a normal number; below that range for zero, and above it for infinity and NaN.
template <class Real>
inline int exponent(Real x) {
    return static_cast<int>(bit_cast<Bits<Real>>(std::fabs(x)) >> kMantissaBits<Real>) - (kTopExponent<Real> - 1);
}

// Exact, and clipped to the normal range.
template <class Real>
inline Real power_of_two(int power) {
    const Bits<Real> biased = std::clamp(power + kTopExponent<Real> - 1, 1, 2 * kTopExponent<Real> - 2);
    return bit_cast<Real>(biased << kMantissaBits<Real>);
}

// A power of two in each lane, as two factors, since it may be out of range when a product with it is not.
template <class Real>
struct PowerOfTwo {
    Vector<Real> first, second;

    template <class Function>
    static PowerOfTwo of(Function power) {
        return {by_lanes<Real>([&](int lane) { return power_of_two<Real>(power(lane) / 2); }),
                by_lanes<Real>([&](int lane) { return power_of_two<Real>(power(lane) - power(lane) / 2); })};
    }

    template <class Number>
    Number times(Number x) const {
        return x * first * second;
    }
};

}  // namespace jaxmatfun
