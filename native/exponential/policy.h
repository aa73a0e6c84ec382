// What the exponential's two kernels share. `_algorithms/general/squaring/twin.py` chooses their attributes.
#pragma once

#include "../call.h"

namespace jaxmatfun {

// A plan's decisions are one column: these, and then the balancing.
enum Decision : std::uint8_t { kEarly, kFactor, kHalvings, kReplaced, kBalancing };

inline void check_exponential(const Call& call, const Array& decisions) {
    require(call.attributes.coefficients.size == 20, "the polynomial needs 20 coefficients");
    require(decisions.rows == kBalancing + call.operand(0).rows, "the decisions do not fit the matrix");
}

}  // namespace jaxmatfun
