"""Primitives whose code `checkify` looks into."""

from typing import Any

from jax.extend.core import Primitive

from jaxmatfun import _private


class CheckedCall(Primitive):
    """`checkify` rewrites a parameter named `call_jaxpr`, and hands it back to be called in the primitive's place."""

    multiple_results = True

    def bind(self, *operands: Any, **params: Any) -> Any:
        checked = _private.run_rewritten(params, operands)
        return super().bind(*operands, **params) if checked is None else checked
