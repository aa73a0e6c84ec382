"""Each case of the catalogue with all of its differentiable arguments and outputs, beside its twin in mpmath."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import mpmath
import numpy as np

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests.across.table import twins
from tests.support import liouville, reference
from tests.support.helpers import normal, with_spectrum


class Call(NamedTuple):
    """Both functions take the arguments by name, and give an array or a tuple of them."""

    function: Callable
    twin: Callable
    arguments: dict  # those with a capital initial may be complex
    outputs: int = 1


def call(function, twin, outputs=1, **arguments):
    return Call(function, twin, {name: np.asarray(x, float) for name, x in arguments.items()}, outputs)


# None is symmetric, so that a missing Hermitian part or transpose shows.
A = with_spectrum([0.4, 0.8, 1.3]) + normal(1, 3, 3) / 50
S = with_spectrum([0.8, 1.0, 1.2], 2) + normal(2, 3, 3) / 50
Q, TALL, VECTOR = normal(3, 3, 3) / 2, normal(4, 3, 2) / 2, normal(5, 3) / 2
TIMES = np.array([0.5, 0, 1.5, -1, 1])


def _matrix_function(name, **options):
    hermitian = options.get("hermitian", False) or options.get("semidefinite", False)
    if name == "powm":
        return call(
            lambda A, p: jmf.powm(A, p, **options), lambda A, p: twins.funm(A, lambda x: x**p, hermitian), A=A, p=-0.3
        )
    if name in ("funm", "trace_funm"):
        end = twins.trace if name == "trace_funm" else lambda y: y
        return call(
            lambda A, w: getattr(jmf, name)(A, lambda x: jnp.sin(w * x), **options),
            lambda A, w: end(twins.funm(A, lambda x: mpmath.sin(w * x), hermitian)),
            A=A,
            w=0.9,
        )
    return call(
        functools.partial(getattr(jmf, name), **options),
        lambda A: twins.funm(A, reference.SCALAR[name], hermitian),
        A={"signm": 2 * A - 2 * np.eye(3), "tanm": A / 2}.get(name, A),
    )


def _at_times(times, hermitian):
    return call(
        functools.partial(jmf.expm, hermitian=hermitian),
        lambda A, t: [twins.funm(A, lambda x, each=each: mpmath.exp(each * x), hermitian) for each in t],
        A=A,
        t=times,
    )


def _phim(wanted, hermitian):
    return call(
        lambda A: jmf.phim(A, wanted, hermitian=hermitian),
        lambda A: tuple(twins.funm(A, twins.phi(k), hermitian) for k in wanted),
        len(wanted),
        A=A,
    )


def _product(a, hermitian):
    return lambda x: ((a + a.mT.conj()) / 2 if hermitian else a) @ x


def _quantum(name, fixed, **arguments):
    attribute = {"density_matrix": "density", "chemical_potential": "mu", "free_energy": "free_energy"}[name]
    filling = {key: value for key, value in fixed.items() if key == "n_occupied"}

    def lowered(given):
        return {key.replace("Overlap", "overlap"): value for key, value in given.items()}

    return call(
        lambda **given: getattr(quantum, name)(**lowered(given), **fixed),
        lambda **given: getattr(twins.Filled(**lowered(given), **filling), attribute),
        **{"H": A} | arguments,
    )


def _self_consistent(fixed, **arguments):
    def density(H, repulsion, Overlap=None, **filling):
        def fock(p):
            return H + repulsion * jnp.diag(jnp.diag(p))

        return quantum.self_consistent_density(fock, jnp.eye(3) / 3, overlap=Overlap, **filling, **fixed).density

    def twin(Overlap=None, **given):
        return twins.self_consistent(**given, overlap=Overlap, **fixed)

    return call(density, twin, H=A, repulsion=0.05, **arguments)


def _stationary_energy():
    def value(H, repulsion, Overlap):
        def energy(p):
            return jnp.sum(H * p.T).real + repulsion * jnp.sum(jnp.diag(p).real ** 2) / 2

        return quantum.self_consistent_energy(energy, jnp.eye(3, dtype=H.dtype) / 3, overlap=Overlap, **ONE).energy

    def twin(Overlap, **given):
        return twins.self_consistent_energy(**given, overlap=Overlap, **ONE)

    return call(value, twin, H=A, repulsion=0.05, Overlap=S)


def _response(fixed, **arguments):
    def given(library, H, V, omega, repulsion=None, **filling):
        def field(p):
            return repulsion * library.diag([p[i, i] for i in range(3)] if library is mpmath else jnp.diag(p))

        return (H, [V], [omega]), None if repulsion is None else field, filling | fixed

    def found(**arguments):
        positional, field, filling = given(jnp, **arguments)
        return quantum.response(*positional, fock=field, **filling)

    def twin(**arguments):
        positional, field, filling = given(mpmath, **arguments)
        return liouville.response(*positional, field, **filling)

    return call(found, twin, H=A, V=Q, omega=0.2, **arguments)


def _riccati(solve, is_continuous):
    return call(
        lambda A, B, Q, R, E, S: solve(A, B, Q, R, E, S),
        functools.partial(twins.riccati, is_continuous=is_continuous),
        A=A,
        B=TALL,
        Q=np.eye(3) + Q / 4,
        R=S[:2, :2],
        E=S,
        S=Q[:, :2] / 4,
    )


def _square(a):
    return jmf.powm(a, 2)


ONE, WARM = {"n_occupied": 1}, {"n_occupied": 1.2, "beta": 2.0}
RECURSIVE, K_POINTS = {"method": "recursive"}, {"H": np.stack([A, S]), "weights": [0.4, 0.6]}

CALLS = {name: _matrix_function(name) for name in (*reference.SCALAR, "powm", "funm")}
CALLS |= {f"{name} hermitian": _matrix_function(name, hermitian=True) for name in CALLS}
CALLS |= {
    "expm times": _at_times(TIMES, hermitian=False),
    "expm times hermitian": _at_times(TIMES[2:4], hermitian=True),
    "invsqrtm products": _matrix_function("invsqrtm", hermitian=True, method="products"),
    "powm products": _matrix_function("powm", hermitian=True, method="products"),
    "polar products": call(functools.partial(jmf.polar, method="products"), lambda A: twins.polar(A), 2, A=A[:, :2]),
    "polar rough": call(
        functools.partial(jmf.polar, method="products", tol=0.3), lambda A: twins.rough_polar(A, 0.3), 2, A=A
    ),
    "funm contour": _matrix_function("funm", method="contour"),
    "trace_funm": _matrix_function("trace_funm"),
    "trace_funm semidefinite": _matrix_function("trace_funm", semidefinite=True),
    "powm semidefinite": _matrix_function("powm", semidefinite=True),
    "polar": call(jmf.polar, lambda A: twins.polar(A), 2, A=A[:, :2]),
    "polar special": call(lambda a: jmf.polar(a, "left", special=True), twins.nearest_rotation, 2, a=A[:, ::-1]),
    "singular_funm": call(
        lambda A, w: jmf.singular_funm(A, lambda x: jnp.tanh(w * x)),
        lambda A, w: twins.singular_funm(A, lambda x: mpmath.tanh(w * x)),
        A=A[:2],
        w=0.9,
    ),
    "eigenspace": call(lambda A: jmf.eigenspace(A, 0, 2), lambda A: twins.eigenspace(A, 0, 2), 2, A=A),
    "eigenspace generalised": call(
        lambda A, S, R: jmf.eigenspace(A, -2, None, overlap=S, reference=R),
        lambda A, S, R: twins.eigenspace(A, 1, 3, S, R),
        2,
        A=A,
        S=S,
        R=np.linalg.eigh(A)[1][:, 1:] + TALL / 4,
    ),
    "truncated_svd": call(
        lambda A: jmf.truncated_svd(A, 2), lambda A: twins.truncated_svd(A, 2), 3, A=[*A, VECTOR / 4]
    ),
    "truncated_svd reference": call(
        lambda A, R: jmf.truncated_svd(A, 2, rtol=1e-3, gap=1e-3, reference=R),
        lambda A, R: twins.truncated_svd(A, 2, R),
        3,
        A=A,
        R=np.linalg.svd(A)[0][:, :2] + TALL / 4,
    ),
    "invsqrtm rtol": call(
        lambda A: jmf.invsqrtm(A, semidefinite=True, rtol=0.45),
        lambda A: twins.funm(A, lambda x: (x.real > 0.6) / mpmath.sqrt(x), True),
        A=A,
    ),
    "logm unitary": call(
        lambda A: jmf.logm(A, unitary=True), lambda A: twins.funm(twins.isometry(A), mpmath.log), A=A + Q - Q.T
    ),
    "powm unitary": call(
        lambda A, p: jmf.powm(A, p, unitary=True),
        lambda A, p: twins.funm(twins.isometry(A), lambda z: z**p),
        A=np.eye(4) + normal(6, 4, 4) / 4,
        p=-0.3,
    ),
    "phim": _phim([1, 2], hermitian=False),
    "phim hermitian": _phim([0, 1], hermitian=True),
    "expm_multiply": call(
        lambda A, B, t: jmf.expm_multiply(_product(A, hermitian=False), B, t),
        lambda A, B, t: twins.funm(A * t, mpmath.exp) * B,
        A=A,
        B=VECTOR,
        t=0.7,
    ),
    "expm_multiply hermitian": call(
        lambda A, B, t: jmf.expm_multiply(_product(A, hermitian=True), B, t, hermitian=True),
        lambda A, B, t: [twins.funm(A * each, mpmath.exp, True) * B for each in t],
        A=A,
        B=TALL,
        t=[-1, 0.5],
    ),
    "funm_multiply": call(
        lambda A, B, w: jmf.funm_multiply(_product(A, hermitian=True), B, lambda x: jnp.sqrt(w + x), max_products=200),
        lambda A, B, w: twins.funm(A, lambda x: mpmath.sqrt(w + x), True) * B,
        A=A,
        B=VECTOR,
        w=0.5,
    ),
    "solve_sylvester": call(
        jmf.solve_sylvester, lambda A, B, Q: twins.solve(lambda x: A * x + x * B, Q), A=A, B=[[1, 1], [0, -9]], Q=TALL
    ),
    "solve_continuous_lyapunov": call(
        jmf.solve_continuous_lyapunov, lambda A, Q: twins.solve(lambda x: A * x + x * A.H, Q), A=-A, Q=Q
    ),
    "solve_discrete_lyapunov": call(
        jmf.solve_discrete_lyapunov, lambda A, Q: twins.solve(lambda x: x - A * x * A.H, Q), A=A / 3, Q=Q
    ),
    "gramian": call(jmf.gramian, lambda A, Q, t: twins.gramian(A, Q, t), A=-A, Q=Q, t=2.0),
    "solve_continuous_are": _riccati(jmf.solve_continuous_are, is_continuous=True),
    "solve_discrete_are": _riccati(jmf.solve_discrete_are, is_continuous=False),
    "divided_difference": call(
        lambda x, w: jmf.divided_difference(lambda z: jnp.exp(w * z), x),
        lambda x, w: (mpmath.exp(w * x[1]) - mpmath.exp(w * x[0])) / (x[1] - x[0]),
        x=[0.3, 0.8],
        w=0.9,
    ),
    "frechet": call(lambda A, E: jmf.frechet(_square, A, E), lambda A, E: A * E + E * A, A=A, E=Q),
    "partial_derivative": call(
        lambda A, B, C: jmf.partial_derivative(_square, {(0,): A, (1,): B, (2,): C}, (2,)),
        lambda A, B, C: A * C + C * A + 2 * B * B,
        A=A,
        B=Q,
        C=S,
    ),
    "taylor": call(
        lambda A, B, C: tuple(jmf.taylor(lambda m: jnp.sqrt(1 + _square(m) ** 2), [A, B, C])),
        lambda A, B, C: twins.root_of_square_series(A, B, C),
        3,
        A=A,
        B=Q,
        C=S,
    ),
    "cond": call(
        lambda A, w: jmf.cond(lambda m: _square(m) + w * m, A), lambda A, w: twins.cond_of_square(A, w), A=A, w=0.2
    ),
    "density_matrix": _quantum("density_matrix", ONE, Overlap=S),
    "density_matrix thermal": _quantum("density_matrix", {}, **WARM),
    "density_matrix recursive": _quantum("density_matrix", ONE | RECURSIVE, Overlap=S),
    "density_matrix recursive thermal": _quantum("density_matrix", RECURSIVE, **WARM),
    "chemical_potential": _quantum("chemical_potential", ONE, Overlap=S),
    "chemical_potential thermal": _quantum("chemical_potential", {}, **WARM, **K_POINTS),
    "free_energy": _quantum("free_energy", {}, **WARM, **K_POINTS),
    "ground_state": call(quantum.ground_state, lambda H: twins.ground_state(H), 2, H=A),
    "self_consistent_density": _self_consistent(ONE, Overlap=S),
    "self_consistent_energy": _stationary_energy(),
    "response": _response(ONE, repulsion=0.05),
    "response thermal": _response({}, mu=0.6, beta=2.0),
    # The catalogue has no cases for these. Each reaches a rule or an argument that no other does.
    "density_matrix fixed count": _quantum("density_matrix", ONE, beta=2.0),
    "density_matrix at mu": _quantum("density_matrix", {"overlap_cutoff": 0.1}, mu=0.6, beta=2.0, Overlap=S),
    "free_energy at mu": _quantum("free_energy", {}, mu=0.6),
    "self_consistent_density thermal": _self_consistent(ONE, beta=2.0),
}
