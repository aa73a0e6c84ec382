// The constants of the exponential. Python chooses them all: this is `_Policy` in
// `_algorithms/general/squaring/twin.py`.
#pragma once

#include <cstdint>

namespace jaxmatfun {

struct Policy {
    double coefficients[20];
    double degree, decayed;
    // The scaling.
    double order, cube_order, norm_order, cube_bound, norm_bound, safe_bits, faint_share, most_sweeps, slack_bits;
    // The doubt.
    double doubtful_size, doubtful_cancellation, nudge, agreement, closeness, most_replaced;
};

// A plan's decisions are one column: these, and then the balancing.
enum Decision : std::uint8_t { kEarly, kFactor, kHalvings, kReplaced, kBalancing };

}  // namespace jaxmatfun
