// What each kernel takes and gives. `signature.cc` checks every call against these two tables.
//
// Their checksum is `STAMP` in `_core/backend/library.py`, which refuses a library with another one. So after a change
// here, put the new stamp there. If only a meaning changes, such as the order of a column, raise the revision.
#pragma once

#define JAXMATFUN_REVISION "1"

// A signature is "operands -> results ; attributes", with the attributes in alphabetical order, as XLA passes them.
//
// An array is a dtype with its rows and columns, after the batch axes. T is a real or complex dtype in single or double
// precision. R is the real dtype of that precision, C the complex one, and X either. B is boolean, and I is int32.
// Equal letters are equal sizes. An array with dots stands any number of times, and its kernel checks how many.
// clang-format off
#define JAXMATFUN_KERNELS(EACH)                                                                                       \
    EACH(balancing, "R[n,n] B[1,1] R[1,1] -> R[n,1] R[n,1] ; most_sweeps slack_bits")                                 \
    EACH(chain, "T[a,b] T[c,d] T[e,f]... -> T[m,n] ; forms")                                                          \
    EACH(daleckii_krein, "R[n,1] R[n,1] R[n,1] X[n,k] T[n,n]... -> T[n,n] T[n,n]... ; agreement beyond_the_tail "     \
         "given headroom is_self_adjoint margin_bits narrowing pairs rough_agreement starts table_count weights")     \
    EACH(eigh, "T[n,n] -> R[n,1] T[n,n] ;")                                                                           \
    EACH(exponential_plan, "T[n,n] -> T[n,n] R[d,1] ; agreement closeness coefficients cube_bound cube_order "        \
         "decayed degree doubtful_cancellation doubtful_size faint_share most_replaced most_sweeps norm_bound "       \
         "norm_order nudge order safe_bits slack_bits")                                                               \
    EACH(exponential_blocks, "T[n,n] T[n,n]... R[d,1] -> T[n,n] T[n,n]... ; coefficients decayed degree given pairs " \
         "slack_bits starts variables wanted")                                                                        \
    EACH(inverse, "T[n,n] -> T[n,n] R[1,1] ;")                                                                        \
    EACH(root_plan, "T[n,n] B[1,1] -> T[n,n] T[n,n] I[1,1] I[1,1] R[1,1] ; growth_squarings handover most_excess "    \
         "most_growth most_newton_steps most_polishes settled_below singular_share stalled")                          \
    EACH(root_blocks, "T[n,n] T[n,n]... I[1,1] I[1,1] -> T[n,n] T[n,n]... ; is_inverse pairs starts")                 \
    EACH(schur_input, "T[n,n] -> T[n,n] ;")                                                                           \
    EACH(schur_output, "T[n,n] T[n,n] T[n,n] -> C[n,n] C[n,n] B[n,1] T[n,n] ;")                                       \
    EACH(svd, "T[m,n] -> T[m,n] R[n,1] T[n,n] ;")                                                                     \
    EACH(triangular_decouple, "T[n,n] B[n,n] -> T[n,n] T[n,n] ;")                                                     \
    EACH(triangular_divide, "T[n,n] T[m,n] -> T[m,n] ;")                                                              \
    EACH(triangular_root, "T[n,n] T[n,n] -> T[n,n] ;")                                                                \
    EACH(triangular_solve, "T[m,m] T[m,n] -> T[m,n] ;")                                                               \
    EACH(triangular_stein, "T[m,m] T[n,n] T[m,n] -> T[m,n] ;")                                                        \
    EACH(triangular_sylvester, "T[m,m] T[n,n] T[m,n] B[m,n]... -> T[m,n] ;")

// The type of each attribute. The Python code that passes one gives its meaning, and the reason for its value.
// A Count is an int64 from 0 to `kMostCount`, and a Bound a float64 that is not negative. The lists hold any numbers.
#define JAXMATFUN_ATTRIBUTES(EACH)                                                                                    \
    EACH(Flag, is_inverse) EACH(Flag, is_self_adjoint)                                                                \
    EACH(Count, cube_order) EACH(Count, degree) EACH(Count, growth_squarings) EACH(Count, headroom)                   \
    EACH(Count, margin_bits) EACH(Count, most_newton_steps) EACH(Count, most_polishes) EACH(Count, most_replaced)     \
    EACH(Count, most_sweeps) EACH(Count, norm_order) EACH(Count, order) EACH(Count, safe_bits)                        \
    EACH(Count, slack_bits) EACH(Count, table_count)                                                                  \
    EACH(Bound, agreement) EACH(Bound, beyond_the_tail) EACH(Bound, closeness) EACH(Bound, cube_bound)                \
    EACH(Bound, decayed) EACH(Bound, doubtful_cancellation) EACH(Bound, doubtful_size) EACH(Bound, faint_share)       \
    EACH(Bound, handover) EACH(Bound, most_excess) EACH(Bound, most_growth) EACH(Bound, narrowing)                    \
    EACH(Bound, norm_bound) EACH(Bound, nudge) EACH(Bound, rough_agreement) EACH(Bound, settled_below)                \
    EACH(Bound, singular_share) EACH(Bound, stalled)                                                                  \
    EACH(Integers, forms) EACH(Integers, given) EACH(Integers, pairs) EACH(Integers, starts)                          \
    EACH(Integers, variables) EACH(Integers, wanted)                                                                  \
    EACH(Numbers, coefficients) EACH(Numbers, weights)
// clang-format on
