"""Diagonal similarities of rows."""

from jax import Array

from jaxmatfun._rows.row import Row


def rebalance(x: Row, d: Array) -> Row:
    """D^-1 X D."""
    return x * ((1 / d) * d.mT)


def unbalance(x: Row, d: Array) -> Row:
    """D X D^-1."""
    return x * (d * (1 / d).mT)
