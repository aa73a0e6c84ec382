"""Power series through branches, loops and equations."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core import dense, loops, private
from jaxmatfun._core.binding import implicit, partial_rules, two_way
from jaxmatfun._core.binding.elapsed import Elapsed
from jaxmatfun._core.binding.known_derivative import is_inexact, known_derivative_p
from jaxmatfun._core.block_rows.series import Box, Series, value_of, with_term
from jaxmatfun._core.block_rows.table import MAX_ORDER
from jaxmatfun._core.taylor.program import Program, Step

Run = Callable[[Program, Sequence[Any]], list[Any]]


def _cond(box: Box, run: Run, step: Step, operands: Sequence[Any]) -> list[Any]:
    def branch(jaxpr: Any) -> Callable[[], list[Any]]:
        return lambda: _lifted(box, run(Program.of(jaxpr), operands[1:]))

    branches = [branch(jaxpr) for jaxpr in step.params["branches"]]
    if (platforms := private.platforms_of(step.params)) is None:
        return lax.switch(operands[0], branches)
    named = {name: f for names, f in zip(platforms, branches, strict=True) for name in names or ("default",)}
    return lax.platform_dependent(**named)


def _scan(box: Box, run: Run, step: Step, operands: Sequence[Any]) -> list[Any]:
    jaxpr = step.params["jaxpr"]
    # What is scanned over has one axis more outside than inside.
    scanned = sum(jnp.ndim(value_of(x)) > aval.ndim for x, aval in zip(operands, jaxpr.in_avals, strict=True))
    carried = sum(outer.ndim == inner.ndim for outer, inner in zip(step.types, jaxpr.out_avals, strict=True))
    first_scanned = len(operands) - scanned
    constants, carry = operands[: first_scanned - carried], operands[first_scanned - carried : first_scanned]

    def body(carry: list[Any], xs: list[Any]) -> tuple[list[Any], list[Any]]:
        results = run(Program.of(jaxpr), [*constants, *carry, *xs])
        return _lifted(box, results[:carried]), results[carried:]

    def swap_axes(xs: Sequence[Any]) -> list[Any]:
        return [Series(x.terms.swapaxes(0, 1)) if isinstance(x, Series) else x for x in xs]

    options = {name: step.params[name] for name in ("length", "reverse")}
    carry, ys = loops.scan(body, _lifted(box, carry), swap_axes(operands[first_scanned:]), **options)
    return [*carry, *swap_axes(ys)]


def _while(box: Box, run: Run, step: Step, operands: Sequence[Any]) -> list[Any]:
    params = step.params
    for_test, for_body, carry = _split(operands, params["cond_nconsts"], params["body_nconsts"])
    test, body = Program.of(params["cond_jaxpr"]), Program.of(params["body_jaxpr"])

    def running(carry: list[Any]) -> Array:
        return test.run([value_of(x) for x in (*for_test, *carry)])[0]

    def advance(carry: list[Any]) -> list[Any]:
        # Under vmap the test has one answer for each member, and those that are done must stay.
        def keep_if_done(new: Any, old: Any) -> Any:
            mask = jnp.expand_dims(active, range(active.ndim, jnp.ndim(value_of(new))))
            return jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, old)

        active, results = running(carry), _lifted(box, run(body, [*for_body, *carry]))
        return [keep_if_done(new, old) for new, old in zip(results, carry, strict=True)] if active.ndim else results

    return loops.while_loop(lambda carry: jnp.any(running(carry)), advance, _lifted(box, carry))


def _linear_solve(box: Box, run: Run, step: Step, operands: Sequence[Any]) -> list[Any]:
    *fixed, right_side = _split(operands, *step.params["const_lengths"])
    matvec = Program.of(step.params["jaxprs"].matvec)
    base = [value_of(x) for group in fixed for x in group]
    count = len(right_side)
    solution = _refine(box, lambda xs: run(matvec, [*fixed[0], *xs]), lambda *r: step(*base, *r)[:count], right_side)
    return [*solution, *step(*map(value_of, operands))[count:]]


def _triangular_solve(box: Box, run: Run, step: Step, operands: Sequence[Any]) -> list[Any]:
    a, b = operands
    params = step.params

    def multiply(a: Array, x: Array) -> Array:
        unit = int(params["unit_diagonal"])
        a = jnp.tril(a, -unit) if params["lower"] else jnp.triu(a, unit)
        a = a.mT if params["transpose_a"] else a
        a = a.conj() if params["conjugate_a"] else a
        return (dense.matmul(a, x) if params["left_side"] else dense.matmul(x, a)) + unit * x

    matvec = Program.trace(multiply, value_of(a), value_of(b))
    return _refine(box, lambda xs: run(matvec, [a, *xs]), lambda r: step(value_of(a), r), [b])


def _implicit(box: Box, run: Run, step: Step, operands: Sequence[Any]) -> list[Any]:
    call, values = step.params["call"], [value_of(x) for x in operands]
    residual = Program.trace(lambda *xs: call.run(lambda x, known, _: call.rule.equation(x, *known), xs), *values)
    found = [box.constant(x) for x in values[: call.count]]

    def change(xs: list[Series]) -> list[Series]:
        moved = [Series(base + x.terms) for base, x in zip(found, xs, strict=True)]
        return [Series(with_term(box.terms(y), 0, 0)) for y in run(residual, [*moved, *operands[call.count :]])]

    def solve(*residuals: Array) -> list[Array]:
        return call.run(lambda x, known, changes: call.rule.solve(x, known, changes[0]), values, residuals)

    changes = _refine(box, change, solve, [jnp.zeros_like(x[0]) for x in found])
    return [Series(with_term(x.terms, 0, base[0])) for x, base in zip(changes, found, strict=True)]


def _own_code(_: Box, run: Run, step: Step, operands: Sequence[Any]) -> list[Any]:
    call = step.params["call"]

    def code(_: Any, given: Sequence[Array], __: Any) -> list[Array]:
        return [y for y in call.rule.code(*given) if is_inexact(y)]

    return run(Program.trace(lambda *xs: call.run(code, xs), *map(value_of, operands)), operands)


def _elapsed(box: Box, run: Run, step: Step, operands: Sequence[Any]) -> list[Any]:
    call = step.params["call"]
    # JAX may go on to differentiate the series in the time.
    order = MAX_ORDER + box.degree * isinstance(operands[call.count], Series)

    def code(_: Any, given: Sequence[Array], __: Any) -> list[Array]:
        return call.rule.by_quadrature(order, *given)

    return run(Program.trace(lambda *xs: call.run(code, xs), *map(value_of, operands)), operands)


def _valid_to_order(box: Box, _run: Run, step: Step, operands: Sequence[Any]) -> list[Any]:
    values = [value_of(x) for x in operands]
    terms, (order,) = box.constant(values[0]), step.params["call"].run(lambda _, given, __: given[1], values)
    return [Series(jnp.where(box.degrees(terms) <= order, terms, jnp.nan))]


def _report(_: Box, _run: Run, step: Step, operands: Sequence[Any]) -> list[Any]:
    (value,) = step(*map(value_of, operands))
    if not isinstance(operands[0], Series):
        return [value]
    terms = with_term(operands[0].terms, 0, value)
    return [Series(terms * dense.nan_unless(~jnp.isnan(value), value.dtype).astype(value.dtype))]


def _refine(
    box: Box, matvec: Callable[[list[Any]], list[Any]], solve: Callable[..., list[Array]], right_side: Sequence[Any]
) -> list[Any]:
    """Iterative refinement with the solver for the first term. Each pass makes one more degree right."""
    targets = [box.terms(b) for b in right_side]

    def improve(degree: Array, xs: list[Series]) -> list[Series]:
        residuals = [
            jnp.where(box.degrees(b) == degree.astype(b.real.dtype), b - box.terms(y), 0)
            for b, y in zip(targets, matvec(xs), strict=True)
        ]
        return [Series(x.terms + change) for x, change in zip(xs, jax.vmap(solve)(*residuals), strict=True)]

    return loops.fori_loop(0, box.degree + 1, improve, [Series(jnp.zeros_like(b)) for b in targets])


def _lifted(box: Box, xs: Sequence[Any]) -> list[Any]:
    """The values with every inexact one as a series, so that branches and iterations agree in type."""
    return [Series(box.terms(x)) if jnp.issubdtype(jax.typeof(value_of(x)).dtype, jnp.inexact) else x for x in xs]


def _split(items: Sequence[Any], *lengths: int) -> list[Sequence[Any]]:
    """Groups of these lengths, then the rest."""
    if not lengths:
        return [items]
    return [items[: lengths[0]], *_split(items[lengths[0] :], *lengths[1:])]


RULES: dict[str, Callable[[Box, Run, Step, Sequence[Any]], list[Any]]] = {
    "cond": _cond,
    "scan": _scan,
    "while": _while,
    "custom_linear_solve": _linear_solve,
    "matrix_function_report": _report,
    "triangular_solve": _triangular_solve,
}


def rule_for(step: Step) -> Callable[[Box, Run, Step, Sequence[Any]], list[Any]] | None:
    """A known derivative has one here if its series is to be had without integrating it order by order."""
    if step.primitive is not known_derivative_p:
        return RULES.get(step.name)
    rule = step.params["call"].rule
    if isinstance(rule, implicit.Implicit):
        return _implicit
    if isinstance(rule, Elapsed):
        return _elapsed
    if isinstance(rule, two_way.Rules) and rule.push_forward:
        return _own_code
    return _valid_to_order if rule is partial_rules.one_order_less else None
