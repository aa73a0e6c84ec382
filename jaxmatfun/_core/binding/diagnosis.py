"""The message that `jax.experimental.checkify` gives for a result that is not finite.

The compiled check only picks out the first member that failed, and hands its input to the host. `causes` looks at that
when the message is read.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify

from jaxmatfun._core.binding import causes


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """The check on a function's result. That and the inputs start with `rank` batch axes."""

    function: str | None  # None for an output whose failure another one reports
    rank: int
    names: tuple[str, ...]  # of the inputs. Several arrays may share one
    facts: tuple[tuple[str, Any], ...]  # for `causes`. An `added_axis`, counted from the batch's end, is not the user's

    def __call__(self, result: Array, *inputs: Array) -> list[Array]:
        if self.function is None or not result.size:
            return [result]
        batch, inner = result.shape[: self.rank], range(self.rank, result.ndim)
        has_failed = ~jnp.all(jnp.isfinite(result), axis=inner)
        places = [lax.broadcasted_iota(np.int32, batch, axis) for axis in range(self.rank)]
        # Masks pick the member, as an axis with an Explicit sharding cannot be indexed.
        is_first, index = has_failed, []
        for place in places:
            index.append(jnp.min(jnp.where(is_first, place, np.iinfo(np.int32).max)))
            is_first &= place == index[-1]
        overflows = jnp.any(is_first & jnp.any(jnp.isinf(result), axis=inner))
        members = [self._member(x, batch, index) for x in inputs]
        failure = _Failure(index, jnp.sum(has_failed), overflows, members, self, batch)
        checkify.check(~jnp.any(has_failed), "{}", failure)
        return [result]

    def _member(self, x: Array, batch: Sequence[int], index: Sequence[Array]) -> Array:
        """An axis along which the members share one result, as k-points do, is kept."""
        for axis in reversed(range(self.rank)):
            if x.shape[axis] == 1:
                x = x.squeeze(axis)
            elif batch[axis] != 1:
                x = jnp.sum(jnp.where(lax.broadcasted_iota(np.int32, x.shape, axis) == index[axis], x, 0), axis)
        return x


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Failure:
    """An argument of `checkify`'s message, which is formatted on the host."""

    index: list[Array]
    count: Array
    overflows: Array
    inputs: list[Array]
    diagnosis: Diagnosis = dataclasses.field(metadata={"static": True})
    batch: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def __str__(self) -> str:
        function, facts = str(self.diagnosis.function), dict(self.diagnosis.facts)
        inputs = list(zip(self.diagnosis.names, map(np.asarray, self.inputs), strict=True))
        verdict, cause = causes.explain(causes.Case(function, inputs, facts, bool(self.overflows)))
        index, lengths = list(map(int, self.index)), list(self.batch)
        if (added := facts.get("added_axis")) is not None:
            del index[added], lengths[added]
        where = f" for member {index} of the batch" * (math.prod(lengths) > 1)
        where += ", the first of several" * bool(where and self.count > math.prod(self.batch) // math.prod(lengths))
        return f"jaxmatfun {function}: {verdict}{where}. {cause}"
