"""Why a result is not finite: the messages that `jax.experimental.checkify` reports."""

import dataclasses
import functools
import operator

import jax.numpy as jnp
from jax import Array
from jax.experimental import checkify

_OVERFLOW = "the result overflows the dtype"
_NEGATIVE = "a real matrix has a negative eigenvalue (pass it as complex for the principal branch)"
_HARD = "or the problem is so ill-conditioned that rounding leaves no digit"
_NOT_UNIQUE = f"share an eigenvalue, so that there is no unique solution, {_OVERFLOW}, {_HARD}"
_NOT_STABILISING = (
    "there is no stabilising solution (B does not reach an unstable mode, Q does not see a mode on the {}, "
    "or Q or R is too far from definite)"
)
_LEVELS = "the overlap is not positive definite, n_occupied or beta is out of range"
_NOT_CONSISTENT = f"the iteration did not converge (see .converged), its solution has no gap, {_LEVELS}"
_NOT_FAST = 'method="fast" has no result for this matrix. method="auto" has an answer, unless'
LIKELY_CAUSES = {
    **dict.fromkeys(("expm", "phim", "gramian", "cosm", "sinm", "coshm", "sinhm"), f"{_OVERFLOW}, {_HARD}"),
    **dict.fromkeys(("tanm", "tanhm"), f"an eigenvalue lies on a pole, {_HARD}"),
    **dict.fromkeys(("invsqrtm", "logm"), f"the matrix is singular, {_NEGATIVE}, {_HARD}"),
    "sqrtm": f"{_NEGATIVE}, zero is an eigenvalue that this method cannot take, {_HARD}",
    "powm": f"{_NEGATIVE}, the matrix is singular and p is negative, {_OVERFLOW}, {_HARD}",
    **dict.fromkeys(
        ("logm of a unitary matrix", "powm of a unitary matrix"),
        "the matrix is singular, so that no unitary matrix is nearest, or it is a real reflection (pass it as complex)",
    ),
    "signm": f"an eigenvalue is zero or imaginary, {_HARD}",
    "funm": "f is not finite, real or analytic at an eigenvalue, or it has a singularity inside the contour",
    "trace_funm": "f is not finite, real or analytic at an eigenvalue, or a semidefinite A has a negative one",
    "polar": 'the rank is not full, which method="products" needs, or the SVD did not converge',
    "eigenspace": (
        "there is a tie across the cut (move start or stop past the repeated eigenvalue), the overlap is not positive "
        "definite, or the reference does not reach all of the eigenspace"
    ),
    "truncated_svd": "there is a tie across the cut (change k, or pass drop_ties=True)",
    "singular_funm": "f is not finite at a singular value",
    "expm_multiply": (
        "it needs more than max_products (raise it, pass hermitian=True if A is, or use expm if A fits in memory), "
        f"A is not linear or not Hermitian as declared, or {_OVERFLOW}"
    ),
    "funm_multiply": (
        "f's series does not converge within max_products (raise it, give tight bounds, or keep the spectrum further "
        "from f's singularity), the bounds are wrong, or A is not linear and Hermitian"
    ),
    "solve_sylvester": f"A and -B {_NOT_UNIQUE}",
    "solve_continuous_lyapunov": f"A and -Aᴴ {_NOT_UNIQUE}",
    "solve_discrete_lyapunov": f"A and the inverse of Aᴴ {_NOT_UNIQUE}",
    "solve_continuous_are": f"{_NOT_STABILISING.format('imaginary axis')}, R or e is singular, {_OVERFLOW}, {_HARD}",
    "solve_discrete_are": f"{_NOT_STABILISING.format('unit circle')}, R + BᴴXB or e is singular, {_OVERFLOW}, {_HARD}",
    "divided_difference": "f is not finite or not smooth at a point",
    "density_matrix": f"there is no gap at the Fermi level (give a finite beta), {_LEVELS}",
    "chemical_potential": f"n_occupied is not whole at zero temperature, {_LEVELS}",
    "free_energy": _LEVELS,
    "cond": "F(A) is zero or not finite, F has no derivative at A, or the Lanczos iteration did not converge",
    "ground_state": "the lowest level is degenerate",
    "self_consistent_density": _NOT_CONSISTENT,
    "self_consistent_energy": f"one of several energies depends on another's density, {_NOT_CONSISTENT}",
    "response": (
        "a frequency or a sum of them lies at a resonance, or so near one that the iteration did not converge (add a "
        "broadening, as in omega + 0.01j), only some of the frequencies add up to zero at finite temperature, there is "
        f"no gap at the Fermi level, fock takes a real problem to a complex result (pass H as complex), {_LEVELS}"
    ),
}


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """The checks on a function's result and inputs, all of which start with `rank` batch axes."""

    # A key of LIKELY_CAUSES, whose first word is the function.
    name: str | None  # None for an output whose failure another one reports
    rank: int
    is_fast: bool = False

    def __call__(self, result: Array, *inputs: Array) -> list[Array]:
        if self.name is None:
            return [result]

        def is_finite(x: Array) -> Array:
            return jnp.all(jnp.isfinite(x), axis=range(self.rank, x.ndim))

        failed, sound = ~is_finite(result), functools.reduce(operator.and_, map(is_finite, inputs))
        start = f"jaxmatfun {self.name.split()[0]}:"
        checkify.check(~jnp.any(failed & ~sound), f"{start} the input is not finite. The cause lies upstream")
        verdict = _NOT_FAST if self.is_fast else "the input is finite but outside the domain. Likely cause:"
        checkify.check(~jnp.any(failed & sound), f"{start} {verdict} {LIKELY_CAUSES[self.name]}")
        return [result]
