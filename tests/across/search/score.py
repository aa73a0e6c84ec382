"""Whether a result is as right as its problem allows: the value, and two derivatives along one direction."""

import collections
from typing import NamedTuple

import jax
import numpy as np
from flint import arb

from tests.across.search import exact, kinds
from tests.across.search.problems import PROBLEMS
from tests.support.helpers import all_orders

# An error up to this is always accepted. So is one up to a thousand times what one rounding of the input does.
_ALWAYS_ACCEPTED = {32: 1e-3, 64: 1e-11}
_BEYOND_THE_CONDITION = 1000
# If one rounding moves a result by the first share, nothing is owed. Below the second, a finite result is.
_HOPELESS, _EASY = 1e-2, 1e-5
# The large ones reach an eigenvalue across a jump of f that rounding in an algorithm could.
_ROUNDINGS = 1, 64, -64
# Rounding the value leaves an error in a derivative that is far smaller. So one is judged beside this share of it.
_SHARE_OF_THE_VALUE = 1e-3
# A matrix has full rank if its condition number times ε is below this.
_FULL_RANK = 1e-3
# A run fails if it has judged a smaller share of its draws.
LEAST_JUDGED = 1 / 4

# A reference's own error is far below this share, so a larger imaginary part is true.
_NOISE = 1e-80


class Draw(NamedTuple):
    name: str
    a: np.ndarray
    direction: np.ndarray
    roundings: np.ndarray  # changes of A, by so many roundings in norm

    @staticmethod
    def of(problem, seed, n, dtype):
        rng, info = np.random.default_rng(seed), np.finfo(dtype)
        name, a = kinds.draw(rng, n, dtype)
        a = PROBLEMS[problem].prepared(a)
        if PROBLEMS[problem].needs_full_rank and not _has_full_rank(a.astype(dtype)):
            name, a = f"{name} ridge", a + 4 * info.eps / _FULL_RANK * np.linalg.norm(a, 2) * np.eye(n)
        a = a.astype(dtype)
        # The CPU flushes subnormal numbers, and products of entries near them.
        a[np.abs(a) < info.tiny / info.eps] = 0
        noise = rng.standard_normal((3, n, n)) * (np.exp(2j * np.pi * rng.random((n, n))) if a.dtype.kind == "c" else 1)
        roundings = noise[1:] / n * (float(info.eps) / 2 * np.linalg.norm(a.astype(complex)))
        return Draw(name, a, noise[0].astype(dtype), roundings[[0, 1, 1]] * np.reshape(_ROUNDINGS, (-1, 1, 1)))


def _references(reference, draw, change):
    """By differences, all taken to one side, where the matrix has distinct eigenvalues."""
    step = arb(2) ** -exact.STEP_BITS * float(np.abs(draw.a).max())
    centre, along = exact.of(draw.a) + exact.of(change), exact.of(draw.direction) * step
    first, second, third = (reference(centre + along * k) for k in (1, 2, 3))
    return [exact.rounded(m) for m in (first, (second - first) / step, (third - 2 * second + first) / step**2)]


def _has_full_rank(a):
    return np.linalg.cond(a.astype(complex)) * np.finfo(a.dtype).eps < _FULL_RANK


def _has_two_tiny_eigenvalues(a):
    """Rounding splits a Jordan block by about its own root."""
    return np.sort(np.abs(np.linalg.eigvals(a.astype(complex))))[1] < np.finfo(a.dtype).eps ** 0.5 * np.abs(a).max()


def _could_be_on_the_cut(a):
    """By the sixteen roundings in norm that a Schur form may add."""
    wide, level = a.astype(complex), 8 * np.finfo(a.dtype).eps * np.linalg.norm(a.astype(complex))
    points = [z.real for z in np.linalg.eigvals(wide) if z.real < -level and z.imag < 0]
    return any(np.linalg.svd(wide - x * np.eye(len(a)), compute_uv=False)[-1] < level for x in points)


class NotJudged(Exception):
    """With the reason why nothing is owed from this order on."""


def _fault_of(problem, draw, results):
    """A message for the lowest order that is wrong or needlessly NaN, or None."""
    info, moved = np.finfo(draw.a.dtype), None
    if not draw.a.any() or (problem.needs_full_rank and not _has_full_rank(draw.a)):
        raise NotJudged("singular")
    if problem.has_a_cut and draw.a.dtype.kind == "c" and _could_be_on_the_cut(draw.a):
        raise NotJudged("on the cut")
    rights = _references(problem.reference, draw, 0 * draw.a)
    length = problem.length(float(np.abs(draw.a).max()))
    for order, (result, right) in enumerate(zip(results, rights, strict=False)):
        size = max(np.abs(right).max(), _SHARE_OF_THE_VALUE * np.abs(rights[0]).max() / length**order)
        if not info.tiny / info.eps**2 < size < info.max * info.eps:
            raise NotJudged("out of range")
        error, is_finite = np.abs(result - right).max() / size, np.isfinite(result).all()
        if error <= _ALWAYS_ACCEPTED[info.bits]:
            continue
        if not is_finite and draw.a.dtype.kind == "f" and np.abs(right.imag).max() > _NOISE * size:
            raise NotJudged("no real result")
        if not (is_finite or order) and problem.needs_a_root and _has_two_tiny_eigenvalues(draw.a):
            raise NotJudged("perhaps no root")
        moved = moved or [_references(problem.reference, draw, change) for change in draw.roundings]
        by_one, *by_many = (np.abs(y[0] - rights[0]).max() for y in moved)
        if not is_finite and 2 * by_one > max(by_many):
            raise NotJudged("at a jump")  # as where a cut parts a tie
        shares = [
            max(np.abs((y[k] - rights[k]) / c).max() for y, c in zip(moved, _ROUNDINGS, strict=True))
            for k in (0, order)
        ]
        share = np.max([shares[0] / np.abs(rights[0]).max(), shares[1] / size])
        if not share < (_HOPELESS if is_finite else _EASY):
            raise NotJudged("ill conditioned")
        if not error <= min(1, _BEYOND_THE_CONDITION * share):
            return f"order {order} has the error {error:.0e}, where one rounding makes {share:.0e}"
    return None


class Findings(NamedTuple):
    faults: list[str]  # each with all that it takes to repeat it
    draws: int
    not_judged: collections.Counter  # by the reason

    @property
    def judged(self):
        """The share of the draws that had a verdict at every order, or a fault."""
        return 1 - self.not_judged.total() / self.draws

    @property
    def passes(self):
        return not self.faults and self.judged >= LEAST_JUDGED

    def __str__(self):
        reasons = "".join(f", {count} {reason}" for reason, count in self.not_judged.most_common())
        summary = f"{len(self.faults)} faults, {self.judged:.0%} of {self.draws} draws judged{reasons}"
        return "\n  ".join([summary, *self.faults])


def search(name, seeds, n, dtype, *, batched, highest_order=2):
    """Every order is computed, whichever are judged, so that one program serves all seeds."""
    problem, draws = PROBLEMS[name], [Draw.of(name, seed, n, dtype) for seed in seeds]
    run, arguments = all_orders(problem.function), [(draw.a, draw.direction, draw.direction) for draw in draws]
    if batched:
        results = zip(
            *map(np.asarray, jax.jit(jax.vmap(run))(*map(np.stack, zip(*arguments, strict=True)))), strict=True
        )
    else:
        results = (list(map(np.asarray, run(*each))) for each in arguments)
    findings = Findings([], len(draws), collections.Counter())
    for seed, draw, found in zip(seeds, draws, results, strict=True):
        try:
            with np.errstate(all="ignore"):
                fault = _fault_of(problem, draw, found[: highest_order + 1])
        except (NotJudged, ZeroDivisionError) as reason:
            # The reference divides by zero if its own eigenvectors are dependent.
            findings.not_judged[str(reason) if isinstance(reason, NotJudged) else "no reference"] += 1
            continue
        if fault:
            findings.faults.append(f"{name}, {np.dtype(dtype)}, size {n}, seed {seed} ({draw.name}): {fault}")
    return findings
