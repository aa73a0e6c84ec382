"""What a pattern of zeros says about a matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core import dense, loops

# Up to this size n³ logical operations are quicker than a call to a library for one product.
_LARGEST_WITHOUT_PRODUCTS = 8


def reachable(linked: Array) -> Array:
    """Whether a path of links leads from i to j. Each squaring doubles the length of the paths that are known."""

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        if linked.shape[-1] <= _LARGEST_WITHOUT_PRODUCTS:
            longer = jnp.any(state[0][..., None] & state[0][..., None, :, :], axis=-2)
        else:
            longer = dense.matmul(*[state[0].astype(np.float32)] * 2) > 0
        return longer, jnp.any(longer != state[0])

    start = linked | dense.on_diagonal(linked.shape[-1])
    return loops.while_loop(lambda state: state[1], double, (start, ~jnp.all(start)))[0]


def triangular_order(a: Array) -> tuple[Array, Array]:
    """Columns: each index's place in an order that makes A block upper triangular, and whether it is a block alone.

    Within a block the diagonal falls in size, which lets the QR algorithm resolve a graded matrix.
    """
    paths = reachable(a != 0)
    same_block = paths & paths.mT
    rows, columns = dense.index_grid(a.shape[-1])
    block = jnp.min(jnp.where(same_block, columns, a.shape[-1]), axis=-1, keepdims=True)
    # An index reaches more indices than any in a later block that it reaches.
    reach, sizes = (
        jnp.sum(paths, axis=-1, keepdims=True, dtype=np.int32),
        jnp.nan_to_num(dense.magnitude(dense.diagonal(a))),
    )
    # Counting what comes first is a sort that needs no library.
    is_first = columns < rows
    for key in (-sizes, block, -reach):
        is_first = (key.mT < key) | ((key.mT == key) & is_first)
    places = jnp.sum(is_first, axis=-1, keepdims=True, dtype=np.int32)
    return places, jnp.sum(same_block, axis=-1, keepdims=True) == 1
