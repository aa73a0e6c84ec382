"""Finds an f that was written for the whole spectrum. It gets one number, whose maximum or sum is that number."""

from collections.abc import Iterable

from jaxmatfun._core import jaxprs
from jaxmatfun._core.taylor.program import Program, Step

MISTAKE = (
    "f gets one number at a time, and not the whole spectrum, but it {}. "
    "Find what depends on all of the spectrum first, and let f close over it. The largest eigenvalue is "
    "top = jnp.linalg.eigvalsh(A)[-1], and the largest singular value is top = jnp.linalg.norm(A, 2). "
    "Then write, say, lambda x: jnp.maximum(x, 0.1 * top). For a sum over the eigenvalues use trace_funm."
)
_ALONG_AN_AXIS = ("reduce", "argmax", "argmin", "cum", "sort", "top_k")
# Not `while`: the reduction in an iteration is its test of convergence, which serves one number as well as many.
_SEARCHED = ("cond", "scan", "custom_jvp_call")


def reduction_of_argument(program: Program, moving: Iterable[int]) -> str | None:
    """The first operation that reduces a lone number which depends on the `moving` arguments.

    A sum over an axis that f has built is none, even if that axis has length one. But `median` and `argmax` ravel their
    argument, so the number is followed through a reshape.
    """
    varying = set(moving)
    ravelled: set[int] = set()
    for step in program.steps:
        sources = [(i, aval) for i, aval in zip(step.inputs, step.operand_types, strict=True) if i in varying]
        if not sources:
            continue
        is_lone = all(i in ravelled or not aval.shape for i, aval in sources)
        if is_lone and step.name.startswith(_ALONG_AN_AXIS) and step.name != "reduce_precision":
            return step.name
        if found := _inside(step, varying):
            return found
        varying.update(step.outputs)
        has_an_axis = any(
            aval.shape for i, aval in zip(step.inputs, step.operand_types, strict=True) if i not in varying
        )
        if is_lone and not has_an_axis and (step.name == "reshape" or not ravelled.isdisjoint(step.inputs)):
            ravelled.update(i for i, aval in zip(step.outputs, step.types, strict=True) if aval.size == 1)
    return None


def _inside(step: Step, varying: set[int]) -> str | None:
    """The same in a body, whose arguments are the step's last operands."""
    for body in map(jaxprs.opened, jaxprs.bodies(step.params) if step.name in _SEARCHED else ()):
        pairs = zip(reversed(range(len(body.invars))), reversed(step.inputs), strict=False)
        moving = [len(body.constvars) + place for place, register in pairs if register in varying]
        if found := reduction_of_argument(Program.of(jaxprs.with_constants_first(body)), moving):
            return found
    return None
