"""What a pattern of zeros says about a matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._dense import kernels
from jaxmatfun._settings import matmul_precision


def reachable(linked: Array) -> Array:
    """Whether a path of links leads from i to j. Each squaring doubles the length of the paths that are known."""

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        paths = state[0].astype(np.float32)
        longer = jnp.matmul(paths, paths, precision=matmul_precision()) > 0
        return longer, jnp.any(longer != state[0])

    start = linked | kernels.on_diagonal(linked.shape[-1])
    return lax.while_loop(lambda state: state[1], double, (start, ~jnp.all(start)))[0]


def triangular_order(a: Array) -> tuple[Array, Array]:
    """Columns: the order of indices that makes A block upper triangular, and which of them are a block alone.

    Within a block the diagonal falls in size, which lets the QR algorithm resolve a graded matrix.
    """
    paths = reachable(a != 0)
    same_block = paths & paths.mT
    block = jnp.argmax(same_block, axis=-1).astype(np.int32)
    # An index reaches more indices than any in a later block that it reaches.
    keys = -jnp.sum(paths, axis=-1, dtype=np.int32), block, -jnp.abs(kernels.diagonal(a)[..., 0])
    indices = lax.broadcasted_iota(np.int32, block.shape, block.ndim - 1)
    *_, order, isolated = lax.sort((*keys, indices, jnp.sum(same_block, axis=-1) == 1), num_keys=3)
    return order[..., None], isolated[..., None]
