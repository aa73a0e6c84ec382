"""What is searched: a call on one matrix, beside the same in `exact.py`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flint import acb, acb_mat

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests.across.search import exact
from tests.across.search.exact import Diagonalised, Levels, adjoint


def _growing(peak):
    return max(1, peak)


class Problem(NamedTuple):
    function: Callable
    reference: Callable
    prepared: Callable = lambda a: a  # the input that is made from a draw
    needs_full_rank: bool = False  # whether the manual promises nothing for an input that is singular to rounding
    needs_a_root: bool = False  # whether it promises nothing where rounding could put zero in a Jordan block
    has_a_cut: bool = False  # where the manual promises the upper side to what rounding could put on the cut
    length: Callable = _growing  # on which the function varies, for a matrix with this largest entry


def _general(function, f):
    return Problem(function, lambda m: Diagonalised(m).apply(f))


def _power(p):
    return _general(lambda a: jmf.powm(a, p), lambda z: z**p)._replace(needs_a_root=True, has_a_cut=True)


def _hermitian_part(a):
    return (a + a.conj().T) / 2


def _covariance(a):
    return _hermitian_part(a @ a.conj().T)


def _moderate(a):
    """For the actions, whose work grows with the norm."""
    return a / max(np.abs(a).sum(1).max() / 20, 1)


def _by_products(name, f, prepared=_covariance):
    function = functools.partial(getattr(jmf, name), hermitian=True, method="products")
    return Problem(function, lambda m: Levels(m).apply(f), prepared, needs_full_rank=True)


def _by_eigh(function, f, prepared=_hermitian_part):
    return Problem(functools.partial(function, hermitian=True), lambda m: Levels(m).apply(f), prepared)


def _of_singular_values(function, f):
    return Problem(function, lambda m: m * Levels(adjoint(m) * m).apply(lambda z: f(z.sqrt()) / z.sqrt()))


def _fixed(rows, columns):
    """Exact in single precision."""
    return (np.arange(rows * columns).reshape(rows, columns) * 5 % 7 - 2.5) / 4


def _beside(a, *shape):
    return _fixed(*shape or a.shape).astype(a.dtype)


def _two_sided(kernel):
    def reference(m):
        return Diagonalised(m).between(Diagonalised(adjoint(m)), exact.of(_fixed(m.nrows(), m.nrows())), kernel)

    return reference


_PARTNERS = {"stable": np.array([[2, 1], [-0.5, 0.75]]), "mixed": np.array([[1.25, 3], [0, -2.125]])}


def _sylvester(b):
    def reference(m):
        return Diagonalised(m).between(
            Diagonalised(exact.of(b)), exact.of(_fixed(m.nrows(), 2)), lambda y, z: 1 / (y + z)
        )

    return Problem(lambda a: jmf.solve_sylvester(a, b.astype(a.dtype), _beside(a, len(a), 2)), reference)


def _riccati(solve, price, is_continuous):
    """With two inputs that have this price, and Q = I."""

    def reference(a):
        n = a.nrows()
        b, one, zero = exact.of(_fixed(n, 2)), exact.of(np.eye(n)), exact.of(np.zeros((n, n)))
        g = b * adjoint(b) / price
        if is_continuous:
            return exact.stable_graph(exact.blocks([[a, -g], [-one, -adjoint(a)]]))
        now, then = exact.blocks([[a, zero], [-one, one]]), exact.blocks([[one, g], [zero, adjoint(a)]])
        return exact.stable_graph((now + then).solve(now - then, algorithm="approx"))

    def ours(a):
        one = np.eye(len(a), dtype=a.dtype)
        return solve(a, _beside(a, len(a), 2), one, one[:2, :2] * price)

    return Problem(ours, reference)


def _action(function, f, kind=Levels):
    def ours(a):
        a = a if kind is Diagonalised else _hermitian_part(a)
        return function(lambda x: a @ x, _beside(a, len(a), 2))

    return Problem(ours, lambda m: kind(m).apply(f) * exact.of(_fixed(m.nrows(), 2)), _moderate)


def _lower_half(a):
    """The projector is weighted by the norm, so that a large eigenvalue cannot hide it."""
    m, v = jmf.eigenspace(a, 0, len(a) // 2)
    return v @ (m + (1 + jnp.linalg.norm(a)) * jnp.eye(len(m), dtype=m.dtype)) @ v.conj().T


def _exact_lower_half(m):
    weight = 1 + (m * adjoint(m)).trace().sqrt()
    return Levels(m).lowest(m.nrows() // 2, lambda z: z + weight)


def _leading_half(m):
    levels = Levels(-adjoint(m) * m)
    return m * levels.lowest(m.nrows() // 2)


def _count(n):
    return n / 2 - 0.25


def _warm_density(m):
    mu = (levels := Levels(m)).chemical_potential(_count(m.nrows()))
    return levels.apply(lambda z: exact.fermi(z - mu))


def _free_energy(m):
    mu = (levels := Levels(m)).chemical_potential(count := _count(m.nrows()))
    return acb_mat([[mu * count - sum((mu - z).exp().log1p() for z in levels.values)]])


def _density(reference, **options):
    def ours(h):
        count = _count(len(h)) if "beta" in options else len(h) // 2
        return quantum.density_matrix(h, n_occupied=count, **options)

    return Problem(ours, reference, _hermitian_part, length=(lambda _: 1) if "beta" in options else _growing)


def _cold_density(m):
    return Levels(m).lowest(m.nrows() // 2)


def _response(occupation, **filling):
    """The real part of the linear response, at a frequency with some damping."""
    omega = 0.375 + 0.125j

    def ours(h):
        given = filling or {"n_occupied": len(h) // 2}
        return quantum.response(h, [_beside(h)], [omega], **given).real

    def reference(m):
        levels, v = Levels(m), exact.of(_fixed(m.nrows(), m.nrows()))
        found = levels.between(
            levels, v, lambda y, z: (occupation(levels, z) - occupation(levels, y)) / (z - y + acb(omega))
        )
        return (found + found.conjugate()) / 2

    return Problem(ours, reference, _hermitian_part, length=lambda _: 1)


def _sign(z):
    return 1 if z.real > 0 else -1


PROBLEMS = {
    "expm": _general(lambda a: jmf.expm(-a), lambda z: (-z).exp()),
    "cosm": _general(jmf.cosm, acb.cos),
    "tanhm": _general(jmf.tanhm, acb.tanh)._replace(length=lambda _: 1),
    "sqrtm": _general(jmf.sqrtm, acb.sqrt),
    "invsqrtm": _general(jmf.invsqrtm, acb.rsqrt),
    "logm": _general(jmf.logm, acb.log),
    "powm": _power(2.375),
    "powm below two": _power(1.625),
    "powm below one": _power(0.625),
    "signm": _general(jmf.signm, _sign),
    "funm": _general(lambda a: jmf.funm(a, lambda z: z / (3 + z * z)), lambda z: z / (3 + z * z)),
    **{f"sylvester {name}": _sylvester(b) for name, b in _PARTNERS.items()},
    "continuous": Problem(lambda a: jmf.solve_continuous_lyapunov(a, _beside(a)), _two_sided(lambda y, z: 1 / (y + z))),
    "discrete": Problem(
        lambda a: jmf.solve_discrete_lyapunov(a * 0.75, _beside(a)), _two_sided(lambda y, z: 1 / (1 - y * z * 0.5625))
    ),
    "gramian": Problem(
        lambda a: jmf.gramian(-a, _beside(a), 2), _two_sided(lambda y, z: -(-2 * (y + z)).expm1() / (y + z))
    ),
    "continuous riccati": _riccati(jmf.solve_continuous_are, 2.0**-10, is_continuous=True),
    "discrete riccati": _riccati(jmf.solve_discrete_are, 2.0**-10, is_continuous=False),
    "eigenspace": Problem(_lower_half, _exact_lower_half, _hermitian_part),
    "truncated_svd": Problem(lambda a: jnp.linalg.multi_dot(jmf.truncated_svd(a, len(a) // 2)), _leading_half),
    "sqrtm products": _by_products("sqrtm", acb.sqrt),
    "logm products": _by_products("logm", acb.log),
    "signm products": _by_products("signm", _sign, _hermitian_part)._replace(length=lambda peak: peak),
    "polar products": _of_singular_values(lambda a: jmf.polar(a, method="products")[0], lambda _: 1)._replace(
        needs_full_rank=True
    ),
    "expm_multiply": _action(functools.partial(jmf.expm_multiply, t=-1), lambda z: (-z).exp(), Diagonalised),
    "expm_multiply hermitian": _action(
        functools.partial(jmf.expm_multiply, t=-1, hermitian=True), lambda z: (-z).exp()
    ),
    "funm_multiply": _action(functools.partial(jmf.funm_multiply, f=jnp.sin), acb.sin),
    "density": _density(_cold_density),
    "density recursive": _density(_cold_density, method="recursive"),
    "density warm": _density(_warm_density, beta=1.0),
    "free_energy": Problem(
        lambda h: quantum.free_energy(h, n_occupied=_count(len(h)), beta=1.0)[None, None],
        _free_energy,
        _hermitian_part,
        length=lambda _: 1,
    ),
    "phim": _general(lambda a: jmf.phim(-a, 1), lambda z: -(-z).expm1() / z),
    "expm hermitian": _by_eigh(lambda a, **route: jmf.expm(-a, **route), lambda z: (-z).exp()),
    "invsqrtm hermitian": _by_eigh(jmf.invsqrtm, acb.rsqrt, _covariance),
    "logm hermitian": _by_eigh(jmf.logm, acb.log, _covariance),
    "funm hermitian": _by_eigh(functools.partial(jmf.funm, f=jax.nn.softplus), lambda z: z.exp().log1p()),
    "polar": _of_singular_values(lambda a: jmf.polar(a)[0], lambda _: 1),
    "singular_funm": _of_singular_values(functools.partial(jmf.singular_funm, f=jnp.tanh), acb.tanh),
    "response": _response(lambda levels, z: int(z.real < levels.rising[len(levels.rising) // 2].real)),
    "response warm": _response(lambda _, z: exact.fermi(z), mu=0.0, beta=1.0),
}
