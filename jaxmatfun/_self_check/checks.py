"""What is checked. Each function is put so that it is a scalar function of one matrix, which has a closed form."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

import jaxmatfun as jmf
from jaxmatfun import formulas, quantum
from jaxmatfun._self_check.trial import Check, Function, Mode

_hermitian = partial(Check, is_hermitian=True)
_times = partial(jnp.matmul, precision="highest")
# Half of the eigenvalues lie on each side of this.
_MIDDLE = 2.5
_LEVELS = np.arange(1.0, 5)
_PAULI_X, _PAULI_Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def quick() -> dict[str, Check]:
    """Each family once, and then the shapes and modes for which a device takes other routines."""
    every, reverse, hessian = of_every_function(), Mode.REVERSE, Mode.HESSIAN_IN_SCAN
    funm, polar = every["Hermitian funm"], every["polar"]
    families = "expm", "logm", "singular sqrtm", "funm", "Hermitian funm", "sqrtm by products", "polar", "eigenspace"
    return {
        "float32 products": Check(lambda a: _times(a, a), np.square, size=256, is_single=True),
        **{name: every[name] for name in (*families, "expm_multiply")},
        # At half filling the first derivative along the trial's direction is that at a fixed chemical potential.
        "density_matrix": every["density_matrix"].but(
            function=lambda a: quantum.density_matrix(a, n_occupied=len(a) / 2, beta=2.0)
        ),
        "Lyapunov equation": every["solve_continuous_lyapunov"],
        "complex expm": every["expm"].but(is_complex=True, mode=reverse),
        "small logm": every["logm"].but(size=8, batch=4, is_complex=True, mode=reverse),
        "tiny eigh": funm.but(size=3, batch=1000, mode=reverse),
        # Some releases of cuSOLVER fail on complex batches of over 256 matrices, from size 17 on.
        "small eigh": funm.but(size=20, batch=512, is_complex=True, is_single=True, mode=reverse),
        "middling eigh": funm.but(size=40, batch=320, is_complex=True, is_single=True),
        "tiny SVD": polar.but(size=3, batch=1000),
        "small SVD": polar.but(size=12, batch=64, is_complex=True, mode=reverse),
        "slender SVD": polar.but(function=_on_a_tall_matrix(lambda a: jmf.polar(a)[1]), peer=None, size=8),
        "Hessian of expm": every["expm"].but(size=16, mode=hessian),
        "Hessian of funm": funm.but(size=48, is_complex=True, mode=hessian),
    }


def full() -> dict[str, Check]:
    """The quick ones, and every function on one large real matrix and on a batch of small complex ones."""
    every = of_every_function()
    batches = {
        f"{name}, batch": check.but(size=min(check.size, 8), batch=4, is_complex=check.size > 1, mode=Mode.REVERSE)
        for name, check in every.items()
        if not name.startswith("formulas.")
    }
    return quick() | every | batches


def of_every_function(n: int = 4) -> dict[str, Check]:
    """A function whose result is one number gets matrices of size n, which is a multiple of four."""
    return _of_matrices() | _of_spectra(n) | _of_equations() | _of_derivatives(n) | _of_quantum(n) | _of_formulas()


def _of_matrices() -> dict[str, Check]:
    by_products = partial(jmf.sqrtm, hermitian=True, method="products")
    return {
        "expm": Check(jmf.expm, np.exp, peer=jax.scipy.linalg.expm),
        "cosm": Check(jmf.cosm, np.cos),
        "sinm": Check(jmf.sinm, np.sin),
        "tanm": Check(lambda a: jmf.tanm(a / 4), lambda x: np.tan(x / 4)),
        "coshm": Check(jmf.coshm, np.cosh),
        "sinhm": Check(jmf.sinhm, np.sinh),
        "tanhm": Check(lambda a: jmf.tanhm(a / 2), lambda x: np.tanh(x / 2)),
        "phim": Check(lambda a: jmf.phim(a, 1), lambda x: np.expm1(x) / x),
        "sqrtm": Check(jmf.sqrtm, np.sqrt),
        "singular sqrtm": Check(jmf.sqrtm, lambda x: np.sqrt(x) * (x.real > 1), is_singular=True),
        "sqrtm by products": _hermitian(by_products, np.sqrt, peer=_by_eigh(jnp.sqrt)),
        "invsqrtm": Check(jmf.invsqrtm, lambda x: x**-0.5),
        "logm": Check(jmf.logm, np.log),
        "powm": Check(lambda a: jmf.powm(a, 0.3), lambda x: x**0.3),
        "signm": Check(lambda a: jmf.signm(a - _MIDDLE * _one(a)), lambda x: 1 - 2 * _is_low(x)),
        "funm": Check(partial(jmf.funm, f=jnp.sin), np.sin),
        "Hermitian funm": _hermitian(partial(jmf.funm, f=jnp.sin, hermitian=True), np.sin, peer=_by_eigh(jnp.sin)),
        "expm_multiply": _hermitian(
            lambda a: jmf.expm_multiply(partial(_times, a), _one(a), -1.0, hermitian=True), lambda x: np.exp(-x)
        ),
        "funm_multiply": _hermitian(lambda a: jmf.funm_multiply(partial(_times, a), _one(a), jnp.sqrt), np.sqrt),
    }


def _of_spectra(n: int) -> dict[str, Check]:
    def low_part(a: Array) -> Array:
        m, v = jmf.eigenspace(a, 0, len(a) // 2)
        return _times(_times(v, m), v.mT.conj())

    def high_part(a: Array) -> Array:
        u, s, v_adjoint = jmf.truncated_svd(a, len(a) // 2)
        return _times(_times(u, s), v_adjoint)

    def modulus_by_svd(a: Array) -> Array:
        _, values, v_adjoint = jnp.linalg.svd(a, full_matrices=False)
        return _times(v_adjoint.mT.conj() * values, v_adjoint)

    return {
        "polar": _hermitian(lambda a: jmf.polar(a)[1], lambda x: x, peer=modulus_by_svd),
        "singular_funm": _hermitian(partial(jmf.singular_funm, f=jnp.sin), np.sin),
        "eigenspace": _hermitian(low_part, lambda x: x * _is_low(x)),
        "truncated_svd": _hermitian(high_part, lambda x: x * ~_is_low(x)),
        "trace_funm": _of_a_number(
            lambda t: jmf.trace_funm(t * _ladder(t, n), jnp.sin), _summed_over_ladder(np.sin, n)
        ),
        "divided_difference": _of_a_number(
            lambda t: jmf.divided_difference(jnp.exp, jnp.stack([t, t, t + 1])), lambda t: np.exp(t) * (np.e - 2)
        ),
    }


def _of_equations() -> dict[str, Check]:
    def riccati(solve: Callable[..., Array]) -> Function:
        return lambda a: solve(a / 4, _one(a), _one(a), _one(a))

    return {
        "solve_sylvester": Check(lambda a: jmf.solve_sylvester(a, 2 * a, _one(a)), lambda x: 1 / (3 * x)),
        "solve_continuous_lyapunov": _hermitian(lambda a: jmf.solve_continuous_lyapunov(a, _one(a)), lambda x: 0.5 / x),
        "solve_discrete_lyapunov": _hermitian(
            lambda a: jmf.solve_discrete_lyapunov(a / 6, _one(a)), lambda x: 1 / (1 - x**2 / 36)
        ),
        "gramian": _hermitian(lambda a: jmf.gramian(-a, _one(a), 1.0), lambda x: -np.expm1(-2 * x) / (2 * x)),
        "solve_continuous_are": _hermitian(riccati(jmf.solve_continuous_are), lambda x: (x + np.sqrt(x**2 + 16)) / 4),
        "solve_discrete_are": _hermitian(riccati(jmf.solve_discrete_are), lambda x: (x**2 + np.sqrt(x**4 + 1024)) / 32),
    }


def _of_derivatives(n: int) -> dict[str, Check]:
    """Along A itself, derivative k of the exponential is Aᵏ exp(A)."""
    return {
        "frechet": Check(lambda a: jmf.frechet(jmf.expm, a, a), lambda x: x * np.exp(x)),
        "partial_derivative": Check(
            lambda a: jmf.partial_derivative(jmf.expm, {(0,): a, (1,): a}, (2,)), lambda x: x**2 * np.exp(x)
        ),
        "taylor": Check(lambda a: jmf.taylor(jmf.expm, [a, a, 0 * a])[2], lambda x: x**2 * np.exp(x) / 2),
        # A second derivative needs a largest eigenvalue that is simple.
        "cond": _of_a_number(
            lambda t: jmf.cond(jmf.expm, t * _made_full(np.diag(np.eye(n)[0]), t)),
            lambda t: t / np.sqrt(1 + (n - 1) * np.exp(-2 * t)),
        ),
    }


def _of_quantum(n: int) -> dict[str, Check]:
    def self_consistent(a: Array) -> Array:
        return quantum.self_consistent_density(lambda p: a - p / 4, 0 * a, n_occupied=len(a) // 2).density

    def energy(t: Array) -> Array:
        h = _two_levels(t, n)
        return quantum.self_consistent_energy(lambda p: jnp.sum(h * p - p * p / 8).real, 0 * h, n_occupied=1).energy

    def polarisability(t: Array) -> Array:
        h, v = _two_levels(t, n, coupling=0), _two_levels(0 * t, n)
        return -quantum.response(h, [v], [0.5], n_occupied=1, observable=v).real

    return {
        "density_matrix": _hermitian(
            lambda a: quantum.density_matrix(a, mu=_MIDDLE, beta=2.0), lambda x: 1 / (1 + np.exp(2 * (x - _MIDDLE)))
        ),
        "recursive density_matrix": _hermitian(
            lambda a: quantum.density_matrix(a, n_occupied=len(a) // 2, method="recursive"), _is_low
        ),
        "self_consistent_density": _hermitian(self_consistent, _is_low),
        "self_consistent_energy": _of_a_number(energy, lambda t: -np.sqrt(t**2 + 1) - 1 / 8),
        "ground_state": _of_a_number(
            lambda t: quantum.ground_state(_two_levels(t, n))[0], lambda t: -np.sqrt(t**2 + 1)
        ),
        "chemical_potential": _of_a_number(
            lambda t: quantum.chemical_potential(t * _ladder(t, n), n_occupied=n // 2, beta=2.0), lambda t: _MIDDLE * t
        ),
        "free_energy": _of_a_number(
            lambda t: quantum.free_energy(t * _ladder(t, n), mu=0.0, beta=1.0),
            _summed_over_ladder(lambda x: -np.log(1 + np.exp(-x)), n),
        ),
        "response": _of_a_number(polarisability, lambda t: 4 * t / (4 * t**2 - 0.25)),
    }


def _of_formulas() -> dict[str, Check]:
    """Along A itself the square has the derivative 2 A², which the steps find with no error of their own."""

    def along_itself(formula: Callable[..., Array], square: Callable[..., Array], *step: float) -> Check:
        return _hermitian(lambda a: formula(square, {(0,): a, (1,): a}, (1,), *step), lambda x: 2 * x**2, size=4)

    def square(a: Array) -> Array:
        return _times(a, a)

    checks = {
        **{name: along_itself(getattr(formulas, name), square) for name in ("block_triangular", "frechet_sum")},
        **{name: along_itself(getattr(formulas, name), jnp.square) for name in ("daleckii_krein", "schur_descloux")},
        **{
            name: along_itself(getattr(formulas, name), square, 0.5)
            for name in ("complex_step", "hybrid_step", "finite_difference")
        },
        "regular_complex_step": Check(lambda a: formulas.regular_complex_step(square, a, a, 0.5), lambda x: 2 * x**2),
        "block_form": Check(
            lambda a: formulas.block_form({(0,): a, (1,): 2 * a}, (1,))[: len(a), len(a) :], lambda x: 2 * x
        ),
        "descloux": _of_a_number(
            lambda t: formulas.descloux(jnp.exp, t * jnp.triu(jnp.ones((2, 2), t.dtype)))[0, 1], lambda t: t * np.exp(t)
        ),
    }
    return {f"formulas.{name}": check for name, check in checks.items()}


def _of_a_number(function: Function, f: Callable[[np.ndarray], np.ndarray]) -> Check:
    """For a function whose result is no function of a matrix. It builds its problem from the entry of a 1 × 1."""
    return Check(lambda a: function(a[0, 0]).reshape(1, 1).astype(a.dtype), f, size=1)


def _made_full(matrix: np.ndarray, like: Array) -> Array:
    """The matrix between two reflections in the vector of ones."""
    half = matrix - 2 * matrix.mean(axis=0)
    return jnp.asarray(half - 2 * half.mean(axis=1, keepdims=True), like.dtype)


def _ladder(t: Array, n: int) -> Array:
    """A full matrix with the eigenvalues 1, 2, 3 and 4, each as often."""
    return _made_full(np.diag(np.resize(_LEVELS, n)), t)


def _summed_over_ladder(f: Callable[[np.ndarray], np.ndarray], n: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda t: f(t[:, None] * np.resize(_LEVELS, n)).sum(axis=1)


def _two_levels(t: Array, n: int, coupling: float = 1) -> Array:
    """t σz + σx, with the other levels at 3 and not coupled to those."""
    rest = np.diag(np.where(np.arange(n) < 2, 0, 3.0))
    return t * _made_full(np.pad(_PAULI_Z, (0, n - 2)), t) + _made_full(
        coupling * np.pad(_PAULI_X, (0, n - 2)) + rest, t
    )


def _on_a_tall_matrix(function: Function) -> Function:
    """25 copies of A / 5, one below another, have A's singular values and right vectors."""
    return lambda a: function(jnp.tile(a / 5, (25, 1)))


def _by_eigh(f: Function) -> Function:
    def function(a: Array) -> Array:
        values, vectors = jnp.linalg.eigh(a)
        return _times(vectors * f(values), vectors.mT.conj())

    return function


def _one(a: Array) -> Array:
    return jnp.eye(len(a), dtype=a.dtype)


def _is_low(x: np.ndarray) -> Any:
    return x.real < _MIDDLE
