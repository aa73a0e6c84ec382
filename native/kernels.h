// The kernels. The first line of each one's file gives its operands and results.
#pragma once

#include "call.h"

// Applies a macro to each kernel's name.
#define JAXMATFUN_KERNELS(EACH) \
    EACH(balancing)             \
    EACH(chain)                 \
    EACH(daleckii_krein)        \
    EACH(eigh)                  \
    EACH(exponential_plan)      \
    EACH(exponential_blocks)    \
    EACH(inverse)               \
    EACH(root_plan)             \
    EACH(root_blocks)           \
    EACH(schur_input)           \
    EACH(schur_output)          \
    EACH(svd)                   \
    EACH(triangular)

namespace jaxmatfun {

#define JAXMATFUN_DECLARE(name) void name(const Call& call);
JAXMATFUN_KERNELS(JAXMATFUN_DECLARE)
#undef JAXMATFUN_DECLARE

}  // namespace jaxmatfun
