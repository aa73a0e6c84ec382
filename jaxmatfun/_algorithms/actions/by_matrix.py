"""exp(tA) B through the dense exponential, for a matrix whose series would cost more."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.actions.exponential import Steps
from jaxmatfun._algorithms.actions.inputs import Matrix
from jaxmatfun._algorithms.actions.operators import Operator
from jaxmatfun._algorithms.general.squaring.exponential import Exponential
from jaxmatfun._core import checks, dense, loops
from jaxmatfun._core.binding import placement, primitive

# Up to this size one dense exponential costs about as much as the shortest series, and nothing more if A is stiff.
_CHEAP_ONCE = 128
# With many times, each takes an exponential of its own. Up to this size that is still only a few microseconds.
_CHEAP_AT_ANY_TIMES = 32
# The dense route sets aside a dozen arrays of this many entries even when it is not taken: 100 MB in double precision.
_MOST_ENTRIES = 2**20
# Costs, in multiply-adds of a large dense product on a CPU: of an entry in a product with one vector, which waits for
# memory, of a sparse entry, and of a step of the series by itself.
_DENSE_ENTRY, _SPARSE_ENTRY, _STEP = 8, 40, 50_000
# The dense exponential takes about this many products before its squarings.
_POLYNOMIAL = 6


def is_always_cheaper(n: int, t: Array) -> bool:
    return n <= _CHEAP_AT_ANY_TIMES or (n <= _CHEAP_ONCE and t.size * n**3 <= 4 * _CHEAP_ONCE**3)


def fits_in_memory(b: Array) -> bool:
    """Whether the dense matrices are small, or no larger than the few arrays like B that the series holds."""
    return len(b) ** 2 <= max(_MOST_ENTRIES, 4 * b.size)


def is_cheaper(A: Matrix, b: Array, t: Array, steps: Steps) -> Array:
    """Whether the dense exponential costs less than these steps. False if the input has no result."""
    n, columns, sizes = len(b), b.size // len(b), jnp.abs(lax.stop_gradient(t))
    of_a = (
        A.given.data.size * columns * _SPARSE_ENTRY if checks.is_sparse(A.given) else n * n * (columns + _DENSE_ENTRY)
    )
    # Each term of the series is also added to every time's sum.
    of_series = jnp.nanmax(steps.products) * float(of_a + _STEP + t.size * b.size * _DENSE_ENTRY)
    norm = steps.method.x.radius + jnp.abs(steps.method.x.centre)
    products = _POLYNOMIAL + jnp.log2(jnp.maximum(norm * sizes, 1))
    return jnp.sum(products, where=jnp.isfinite(sizes)) * float(n) ** 3 < of_series


def exponential(A: Matrix, operator: Operator, b: Array, t: Array) -> Array:
    identity = placement.varying_with(jnp.eye(len(b), dtype=jnp.result_type(t, A.given.dtype)), b)
    a, columns = operator.product(identity), placement.whole(b if b.ndim == 2 else b[:, None])

    def at(t: Array) -> Array:
        return dense.matmul(primitive.apply(Exponential(), a * t[..., None, None]), columns)

    if t.size <= (together := max(_MOST_ENTRIES // a.size, 1)):
        y = at(t)
    else:
        # A few times at once, and again for a gradient, so that the memory grows only as the result does.
        groups = jnp.pad(t, (0, -len(t) % together)).reshape(-1, together)
        y = loops.scan(lambda _, group: (None, jax.checkpoint(at)(group)), None, groups)[1]
        y = y.reshape(-1, *columns.shape)[: len(t)]
    return placement.placed_like(y if b.ndim == 2 else y[..., 0], b)
