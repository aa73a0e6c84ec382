"""Why one member's result is not finite, and what to do about it. This is NumPy code, run when a message is read.

Each function has a list of tests, and the first that finds something gives the cause. Most facts are the call's
keywords. The fact `hermitian` names the inputs whose Hermitian part is taken.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

Causes = Iterator[str]

# Sizes within this many times n ε of the norm count as zero here. That is above every algorithm's own margin, so that
# what one refuses as singular or tied is called so.
_ROUNDINGS = 32
# Evidence that is no argument of the user's has a name that starts with this. NaN there is a finding, and no input.
EVIDENCE = "_"


@dataclasses.dataclass(frozen=True)
class Case:
    function: str
    inputs: list[tuple[str, np.ndarray]]
    facts: dict[str, Any]
    overflows: bool  # whether the result has an infinity

    def __getitem__(self, name: str) -> Any:
        """An input in double precision, or None. Of one that is to be Hermitian, that part."""
        if (x := dict(self.inputs).get(name)) is None:
            return None
        x = x.astype(complex if x.dtype.kind == "c" else float)
        return (x + x.conj().mT) / 2 if name in self.facts.get("hermitian", ()) else x

    @property
    def limits(self) -> Any:
        """Those of the dtype that was computed in."""
        return np.finfo(float if self.inputs[0][1].real.itemsize == 8 else np.float32)

    def rounding(self, m: np.ndarray) -> float:
        return _ROUNDINGS * m.shape[-1] * float(self.limits.eps) * float(np.abs(m).max())

    def eigenvalues(self, name: str = "A") -> np.ndarray:
        is_hermitian = name in self.facts.get("hermitian", ())
        return np.linalg.eigvalsh(self[name]) if is_hermitian else np.linalg.eigvals(self[name])

    def is_singular(self, m: np.ndarray) -> bool:
        return bool(np.linalg.svd(m, compute_uv=False).min() <= self.rounding(m))


def explain(case: Case) -> tuple[str, str]:
    """A verdict in a few words, and the cause with its remedy."""
    for name, x in case.inputs:
        if not name.startswith(EVIDENCE) and not np.isfinite(x).all():
            return "the input is not finite", f"{name} holds a NaN or an infinity, so the cause lies upstream."
    with np.errstate(all="ignore"):
        found = itertools.chain(_skew(case), _TESTS[case.function](case), _of_any_function(case))
        return "the input is finite but outside the domain", next(found)


def _skew(case: Case) -> Causes:
    for name, x in case.inputs:
        is_taken = x.dtype.kind == "c" and name in case.facts.get("hermitian", ())
        if is_taken and np.abs(case[name]).max() < case.rounding(x):
            yield _is_skew(case, name)


def _is_skew(case: Case, name: str) -> str:
    remedy = "For exp(-iH), pass H itself with t=-1j." if "expm" in case.function else "For -iH, pass H itself."
    return f"{name} is skew-Hermitian, so the Hermitian part that is taken is zero. {remedy}"


def _of_any_function(case: Case) -> Causes:
    if case.facts.get("method") in ("fast", "products"):
        yield f'method="{case.facts["method"]}" has no result for this matrix. method="auto" has an answer.'
    wider = " Use float64." * (case.limits.bits < 64)
    if case.overflows:
        yield _overflow(case)
    yield f"The problem is so ill-conditioned that rounding leaves no digit.{wider}"


def _overflow(case: Case) -> str:
    return (
        "The result overflows the dtype. Shift or rescale the problem"
        + ", or use float64" * (case.limits.bits < 64)
        + "."
    )


def _exponential(case: Case) -> Causes:
    values = case.eigenvalues() * (1 if case["t"] is None else case["t"].item())
    growth = {"cosm": np.abs(values.imag), "coshm": np.abs(values.real), "gramian": 2 * values.real}
    growth |= {"sinm": growth["cosm"], "sinhm": growth["coshm"]}
    if growth.get(case.function, values.real).max() > np.log(case.limits.max) + case.rounding(values):
        yield _overflow(case)


def _tangent(case: Case) -> Causes:
    values = case.eigenvalues()
    distances = np.abs(np.cos(values) if case.function == "tanm" else np.cosh(values))
    if distances.min() <= min(case.rounding(case["A"]), case.limits.eps**0.5):
        yield f"The eigenvalue {values[distances.argmin()]:.6g} lies on a pole, where there is no result."


def _negative(case: Case) -> Causes:
    """Finds an eigenvalue on the negative axis, where the keywords rule that out."""
    a, values = case["A"], case.eigenvalues()
    on_the_axis = (np.abs(values.imag) <= case.rounding(a)) & (values.real < -case.rounding(a))
    if not on_the_axis.any():
        return
    lowest = values.real[on_the_axis].min()
    if case.facts.get("semidefinite"):
        share = -lowest / np.abs(values).max()
        yield (
            f"A is not semidefinite: it has the negative eigenvalue {lowest:.3g}. "
            f"If that is noise, pass an rtol above {share:.2g}."
        )
    if case.facts.get("method") == "products":
        yield f'A has the negative eigenvalue {lowest:.3g}, and method="products" is for a positive definite matrix.'
    if a.dtype.kind != "c" and "f" not in case.facts:
        yield (
            f"A is real and has the negative eigenvalue {lowest:.3g}, so no result is real. "
            "Pass it as complex for the principal branch."
        )


def _root_or_logarithm(case: Case) -> Causes:
    a, p = case["A"], case.facts.get("p", 0.5 * (case.function == "sqrtm")) if case["p"] is None else case["p"].item()
    if case.facts.get("unitary"):
        if case.is_singular(a):
            yield "A is singular, so no one unitary matrix is nearest to it."
        if a.dtype.kind != "c" and np.linalg.slogdet(a)[0] < 0:
            yield "A is a real reflection, which has no real logarithm. Pass it as complex."
        return
    is_whole = case.function == "powm" and p == np.round(np.real(p)) and not case.facts.get("semidefinite")
    if not is_whole:
        yield from _negative(case)
    if case.is_singular(a) and not case.facts.get("semidefinite"):
        if np.real(p) < 0 or (np.real(p) == 0 and not is_whole):
            yield (
                "A is singular to rounding. To leave the null space of a covariance out, pass semidefinite=True, or "
                "else add a ridge."
            )
        if not is_whole and case.facts.get("method", "auto") == "auto" and not case.facts.get("hermitian"):
            yield (
                "A is singular to rounding, and its zero eigenvalue lies in a Jordan block or close to one. "
                "There is no such root."
            )
    if case.function == "powm" and np.abs(np.power(case.eigenvalues() + 0j, p)).max() > case.limits.max:
        yield _overflow(case)


def _sign(case: Case) -> Causes:
    values = case.eigenvalues()
    if np.abs(values.real).min() <= case.rounding(case["A"]):
        yield (
            f"The eigenvalue {values[np.abs(values.real).argmin()]:.3g} is zero or imaginary to rounding, and so has "
            "no sign. Shift A."
        )


def _user_function(case: Case) -> Causes:
    if case.facts.get("semidefinite"):
        yield from _negative(case)
    if case.function == "divided_difference":
        points, kind = case["points"], "point"
    elif case.function == "singular_funm":
        points, kind = np.linalg.svd(case["A"], compute_uv=False), "singular value"
    else:
        points, kind = case.eigenvalues(), "eigenvalue"
    a, parameters = case["A"], [x for name, x in case.inputs if name == "what f closes over"]
    if a is not None:
        points = np.where(np.abs(points) <= case.rounding(a), 0, points)
    if case.facts.get("semidefinite") or case.function == "singular_funm":
        points = points[points != 0]
    for x, y in zip(points, case.facts["f"].at(points, parameters), strict=True):
        if not np.isfinite(y):
            hint = " To leave a null space out, pass semidefinite=True." * bool(x == 0 and kind == "eigenvalue")
            yield f"f is not finite at the {kind} {np.real_if_close(x):.6g}.{hint}"
        if case.facts.get("is_real") and x.imag == 0 and abs(y.imag) > case.limits.eps**0.5 * abs(y):
            yield f"A is real, but f is not at the eigenvalue {x.real:.6g}. Pass A as complex."
    if case.facts.get("method") == "contour":
        yield 'f has a singularity inside the contour, or too near it. Leave out method="contour".'
    if kind == "eigenvalue" and not case.facts.get("hermitian") and not case.overflows:
        yield "f is not analytic at an eigenvalue, or too near one. For a Hermitian A, pass hermitian=True."


def _polar(case: Case) -> Causes:
    if case.facts.get("method") == "products" and case.is_singular(case["A"]):
        yield 'The rank of A is not full, which method="products" needs. Pass tol, or use method="auto".'


def _levels(case: Case, name: str) -> np.ndarray:
    """The eigenvalues of a Hermitian matrix, in the metric of the overlap and without what its cutoff leaves out."""
    if (overlap := case["overlap"]) is None:
        return case.eigenvalues(name)
    values, vectors = np.linalg.eigh(overlap)
    kept = values > (0 if case["overlap_cutoff"] is None else case["overlap_cutoff"].max())
    w = (vectors / np.sqrt(values)[..., None, :])[..., kept.all(tuple(range(kept.ndim - 1)))]
    return np.linalg.eigvalsh(w.conj().mT @ case[name] @ w)


def _overlap(case: Case) -> Causes:
    if (overlap := case["overlap"]) is not None:
        lowest, level = np.linalg.eigvalsh(overlap).min(), case.rounding(overlap)
        if lowest < -level or (lowest <= level and case["overlap_cutoff"] is None):
            hint = " Pass an overlap_cutoff." * bool(lowest >= -level and case.function != "eigenspace")
            yield f"The overlap is not positive definite: its lowest eigenvalue is {lowest:.3g}.{hint}"


def _eigenspace(case: Case) -> Causes:
    yield from _overlap(case)
    values = _levels(case, "A")
    for end in ("start", "stop"):
        if 0 < (cut := case.facts[end]) < len(values) and values[cut] - values[cut - 1] <= case.rounding(values):
            yield (
                f"There is a tie across the cut: eigenvalues {cut - 1} and {cut} are {values[cut]:.6g}. "
                f"Move {end} past them."
            )
    if case["reference"] is not None:
        yield "The reference does not reach all of the eigenspace. Pass one that is nearer to it, or none."


def _truncated_svd(case: Case) -> Causes:
    values, k = np.linalg.svd(case["A"], compute_uv=False), case.facts["k"]
    if k < len(values) and values[k - 1] - values[k] <= case.rounding(values):
        yield (
            f"There is a tie across the cut: singular values {k} and {k + 1} are {values[k]:.6g}. "
            "Change k, or pass gap=0."
        )


def _linear_equation(case: Case) -> Causes:
    left = case.eigenvalues()[:, None]
    if case.function == "solve_discrete_lyapunov":
        other, gaps, level = "the inverse of Aᴴ", np.abs(1 - left * left.conj().T), case.rounding(case["A"] ** 2)
    else:
        other, right = ("-Aᴴ", left.conj().T) if case["B"] is None else ("-B", case.eigenvalues("B"))
        gaps, level = np.abs(left + right), case.rounding(case["A"])
    if gaps.min() <= level:
        yield f"A and {other} share the eigenvalue {left[gaps.min(1).argmin(), 0]:.6g}, so there is no unique solution."


def _riccati(case: Case) -> Causes:
    a, b, q, r, e, s = (case[name] for name in "ABQRes")
    is_continuous, start = case.function == "solve_continuous_are", "There is no stabilising solution:"
    if e is not None and case.is_singular(e):
        yield "e is singular to rounding. Eliminate the algebraic equations first."
    if is_continuous and r is not None and case.is_singular(r):
        yield "R is singular to rounding. Give every input a cost."
    b = np.zeros_like(a) if b is None else b
    a, b = (a, b) if e is None else (np.linalg.solve(e, a), np.linalg.solve(e, b))
    # A defective eigenvalue on the boundary has moved by a root of the rounding.
    margin = case.limits.eps**0.5 * (np.abs(a).max() or 1)
    for value in np.linalg.eigvals(a):
        excess, shifted = value.real if is_continuous else abs(value) - 1, a - value * np.eye(len(a))
        if excess >= -margin and _lacks_rank(case, shifted, b):
            yield f"{start} B does not reach the unstable mode with the eigenvalue {value:.3g}."
        if abs(excess) <= margin and s is None and _lacks_rank(case, shifted.conj().T, q):
            yield f"{start} Q does not see the undamped mode with the eigenvalue {value:.3g}. Give it a small cost."
    if r is not None:
        cross = np.zeros_like(b) if s is None else s
        costs = np.block([[q, cross], [cross.conj().T, r]])
        if np.linalg.eigvalsh(costs).min() < -case.rounding(costs):
            yield f"{start} the cost that Q, R and s make is too far from definite."
        if case.is_singular(r):
            yield "R is singular, and R + BᴴXB is so too. Give every input a cost."


def _lacks_rank(case: Case, left: np.ndarray, right: np.ndarray) -> bool:
    """Hautus's test, with both parts in units of their own."""
    return case.is_singular(np.hstack([m / (np.abs(m).max() or 1) for m in (left, right)]))


def _action(case: Case) -> Causes:
    if case["_is_skew"]:
        yield _is_skew(case, "A")
    if case["_is_not_linear"]:
        yield "A is not linear: on random vectors, A(x + y) is not A(x) + A(y)."
    if case["_is_not_hermitian"]:
        yield "A is not Hermitian, as it is declared to be. For exp(-iH), pass H itself with t=-1j."
    if case.function == "funm_multiply":
        hint = "give tight bounds" if case["_bounds"] is None else "check that the bounds enclose the spectrum"
        yield (
            "f's series does not converge on the spectrum within max_products. "
            f"Raise that, {hint}, or keep the spectrum further from f's singularity."
        )
    if case["_is_too_long"]:
        yield (
            "It needs more than max_products. Raise that, pass hermitian=True if A is, or use expm if A fits in memory."
        )
    yield _overflow(case)


def _filling(case: Case) -> Causes:
    yield from _overlap(case)
    for name in ("beta", "weights", "overlap_cutoff"):
        if case[name] is not None and case[name].min() < 0:
            yield f"{name} is negative."
    if (count := case["n_occupied"]) is not None and count.size == 1 and case["weights"] is None:
        if not 0 <= count.item() <= case["guess" if case["H"] is None else "H"].shape[-1]:
            yield f"n_occupied is {count.item():g}, which is out of range. It counts orbitals, not spins."
        if case["beta"] is None and count.item() % 1:
            yield f"n_occupied is {count.item():g}, which is not whole. For a fractional count give beta."


def _gap(case: Case) -> Causes:
    if case["beta"] is not None:
        return
    levels, message = _levels(case, "H"), "There is no gap at the Fermi level. Give a finite beta."
    # With weights, the other members' levels count too, and those are not at hand.
    if case["weights"] is not None:
        yield message
    if case["mu"] is not None:
        distances = np.abs(levels - case["mu"].item())
    else:
        distances = np.diff(levels, prepend=-np.inf, append=np.inf)[min(round(case["n_occupied"].item()), len(levels))]
    if distances.min() <= case.rounding(levels):
        yield message


def _density(case: Case) -> Causes:
    yield from _filling(case)
    yield from _gap(case)


def _ground_state(_: Case) -> Causes:
    yield "The lowest level is degenerate. Use eigenspace for all of its states."


def _self_consistent(case: Case) -> Causes:
    yield from _filling(case)
    if not case["_converged"].all():
        gap = ", or a finite beta if the levels have no gap" * (case["beta"] is None)
        yield f"The iteration did not converge (see .converged). Give more max_steps or a better guess{gap}."
    yield "One of several energies depends on another's density. Sum those that belong together."


def _response(case: Case) -> Causes:
    yield from _density(case)
    if case["_turns_complex"]:
        yield "fock takes this real problem to a complex result. Pass H as complex."
    omegas = [x.item() for name, x in case.inputs if name == "a frequency"]
    sums = [sum(part) for k in range(len(omegas)) for part in itertools.combinations(omegas, k + 1)]
    if case["beta"] is not None and any(omegas) and np.abs(sums).min() <= case.rounding(np.array(omegas)):
        yield "Only some of the frequencies add up to zero, which has no limit at finite temperature: add a broadening."
    yield (
        "A frequency or a sum of them lies at a resonance, or too near one to converge: add a broadening, as in "
        "omega + 0.01j."
    )


def _condition(_: Case) -> Causes:
    yield "F(A) is zero or not finite, or F has no derivative at A. Look at F(A) under checkify."


_TESTS: dict[str, Callable[[Case], Causes]] = {
    **dict.fromkeys(("expm", "phim", "gramian", "cosm", "sinm", "coshm", "sinhm"), _exponential),
    **dict.fromkeys(("tanm", "tanhm"), _tangent),
    **dict.fromkeys(("sqrtm", "invsqrtm", "logm", "powm"), _root_or_logarithm),
    **dict.fromkeys(("funm", "trace_funm", "singular_funm", "divided_difference"), _user_function),
    **dict.fromkeys(("solve_sylvester", "solve_continuous_lyapunov", "solve_discrete_lyapunov"), _linear_equation),
    **dict.fromkeys(("solve_continuous_are", "solve_discrete_are"), _riccati),
    **dict.fromkeys(("expm_multiply", "funm_multiply"), _action),
    **dict.fromkeys(("chemical_potential", "free_energy"), _filling),
    **dict.fromkeys(("self_consistent_density", "self_consistent_energy"), _self_consistent),
    "signm": _sign,
    "polar": _polar,
    "eigenspace": _eigenspace,
    "truncated_svd": _truncated_svd,
    "density_matrix": _density,
    "ground_state": _ground_state,
    "response": _response,
    "cond": _condition,
}
