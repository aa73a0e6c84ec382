"""The polar factor, roots and the logarithm on block rows.

Steps that raise small values quickly have steep slopes, which would magnify a block row's rounding at every order. So
they find the base alone. Each other block solves a Lyapunov equation with a positive definite matrix, by doubling.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.equations import doubling
from jaxmatfun._algorithms.equations.factors import Equation, Side
from jaxmatfun._algorithms.general.iterations import near_identity
from jaxmatfun._algorithms.linalg.inversion import invert_by_products
from jaxmatfun._algorithms.products import iteration
from jaxmatfun._algorithms.singular import bases
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Plan, Variation
from jaxmatfun._core.binding.primitive import symmetrise
from jaxmatfun._core.block_rows.block_row import Block, BlockRow, plus, product, where


@dataclasses.dataclass(frozen=True)
class Isometry:
    """The polar factor of a tall or square matrix, which for a Hermitian one is its sign."""

    is_sign: bool = False  # whether every block is Hermitian

    flip = staticmethod(bases.SingularAlgorithm.flip)

    def plan(self, a: Array, _: Variation) -> Plan:
        w = iteration.polar_factor(a, is_hermitian=self.is_sign)
        return Plan(w, w)

    def __call__(self, x: BlockRow, w: Array) -> BlockRow:
        """The blocks of W, from X = W P and WᴴW = I.

        Let C be Wᴴ times X's block less the known products. Then the block turns W by the Ω with ΩP + PΩ = C - Cᴴ.
        """
        # A sharded matrix and its transpose are split differently, so a sign is never transposed.
        adjoint_times = product if self.is_sign else bases.adjoint_times
        p = symmetrise(adjoint_times(w, x.base))
        solve, is_tall = _lyapunov_solver(p), w.shape[-2] > w.shape[-1]
        inverse = solve(2 * dense.on_diagonal(p.shape[-1]) + 0 * p) if is_tall else None
        of_w: list[Array] = []
        of_p: list[Array] = []
        for block, splits in zip(x.upper, x.table.splits, strict=True):
            overlap: Block = jnp.zeros_like(p)
            for i, j in splits:
                block, overlap = plus(block, -product(of_w[i], of_p[j])), overlap + adjoint_times(of_w[i], of_w[j])
            inside = adjoint_times(w, block)
            c = inside + (dense.matmul(overlap, p) / 2 if splits else 0)
            turn = solve(2 * (c - symmetrise(c)))
            turn = turn - symmetrise(turn)
            turned = dense.matmul(w, turn)
            if self.is_sign:
                # A sign turns across zero alone. Between eigenvalues on one side, the solve only magnified rounding.
                turned = symmetrise(turned)
                turn = dense.matmul(w, turned)
            outside = 0 if inverse is None else dense.matmul(block - dense.matmul(w, inside), inverse)
            of_w.append(turned + outside - (dense.matmul(w, overlap) / 2 if splits else 0))
            of_p.append(symmetrise(c - dense.matmul(turn, p)))
        return x.replace(base=w, upper=tuple(of_w) if isinstance(x.upper, tuple) else jnp.stack(of_w))

    takes_few_products = True


@dataclasses.dataclass(frozen=True)
class RootByProducts:
    """The square root or its inverse. Its plan keeps both."""

    inverse: bool

    def plan(self, a: Array, _: Variation) -> Plan:
        both = iteration.roots(a)
        return Plan(both[self.inverse], both)

    def __call__(self, x: BlockRow, both: tuple[Array, Array]) -> BlockRow:
        y = _root(x, both[0])
        return y.inverse(both[1]) if self.inverse else y


@dataclasses.dataclass(frozen=True)
class LogarithmByProducts:
    """Roots until the matrix is near a multiple of I, and then a series. The block rows take those roots again."""

    def plan(self, a: Array, _: Variation) -> Plan:
        return Plan(self(BlockRow.of(a)).base, ())

    def __call__(self, x: BlockRow, _decisions: tuple[()] = ()) -> BlockRow:
        def take_root(state: tuple[BlockRow, Array, Array, Array]) -> tuple[BlockRow, Array, Array, Array]:
            x, log_scale, taken, is_far = state
            root, inverse = iteration.roots(x.base)
            # This centres the logarithms of the eigenvalues on zero.
            scale = jnp.sqrt(dense.frobenius_norm(root) / dense.frobenius_norm(inverse))
            x, taken = where(is_far, _root(x, root) * (1 / scale), x), taken + is_far
            log_scale += jnp.where(is_far, jnp.log(scale) * dense.power_of_two(taken, x.dtype), 0)
            return x, log_scale, taken, is_far & near_identity.needs_a_root(x.base, taken)

        zero = jnp.zeros_like(x.base.real[..., :1, :1])
        start = x.filled(), zero, zero.astype(jnp.int32), zero == 0
        x, log_scale, taken, _ = loops.while_loop(lambda state: jnp.any(state[3]), take_root, start)
        # X + I is then between 1.3 and 2.7.
        log = near_identity.logarithm(x, taken, lambda y: y.inverse(invert_by_products(y.base / 1.35) / 1.35))
        return (log * dense.power_of_two(taken, x.dtype)).shift(log_scale)


def _root(x: BlockRow, root: Array) -> BlockRow:
    solve = _lyapunov_solver(symmetrise(root)) if x.order else lambda c: c
    return x.recur(
        root,
        term=lambda _x_left, y_left, _x_right, y_right: product(y_left, y_right),
        finish=lambda block, terms: solve(block - terms),
    )


def _lyapunov_solver(p: Array) -> Callable[[Array], Array]:
    """C -> the Z with PZ + ZP = C, for a positive definite P."""
    tame, scale = dense.tamed(p, near_one=True)
    size = jnp.sqrt(dense.frobenius_norm(dense.matmul(tame, tame)))
    side = Side(jnp.ones_like(size), -tame / size, invert_by_products(tame / size + dense.on_diagonal(p.shape[-1])))
    equation = Equation(side, None)
    steps, _, trusted = doubling.count_steps(equation)
    factor = -dense.nan_unless(trusted, p.dtype) / size / scale
    return lambda c: doubling.solve(equation, steps, c * factor, is_hermitian=True)
