"""Inverses of block rows."""

from jaxmatfun._algorithms.linalg.inversion import invert, is_invertible
from jaxmatfun._core import dense
from jaxmatfun._core.block_rows.block_row import BlockRow


def inverse(x: BlockRow) -> BlockRow:
    return x.inverse(invert(x.base)[0])


def checked_inverse(x: BlockRow) -> BlockRow:
    """NaN for a matrix that is singular to rounding."""
    base, _ = invert(x.base)
    return x.inverse(base * dense.nan_unless(is_invertible(x.base, base), x.dtype))
