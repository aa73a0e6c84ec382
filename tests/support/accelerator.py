"""Makes the CPU run the code that an accelerator gets, and marks the tests that a real one leaves out."""

import contextlib
from unittest import mock

import jax
import pytest

from jaxmatfun._core.backend import choice

IS_CPU = jax.default_backend() == "cpu"
about_the_cpu = pytest.mark.skipif(not IS_CPU, reason="it is about the CPU's routines, compiler or virtual devices")
with_kernels = pytest.mark.skipif(not (IS_CPU and choice.has_kernels()), reason="it is about the C++ kernels")
_IS_ACCELERATOR = jax.make_user_context(False)  # part of every key in JAX's caches


@contextlib.contextmanager
def as_on_an_accelerator():
    on_cpu = choice.on_cpu
    never_on_cpu = mock.Mock(side_effect=lambda _: on_cpu(False), value=False)
    with (
        mock.patch.object(jax.lax, "platform_dependent", lambda *operands, default, **_: default(*operands)),
        mock.patch.object(jax.lax.linalg, "schur", side_effect=AssertionError("only the CPU has a Schur form")),
        mock.patch.object(choice, "on_cpu", never_on_cpu),
        _IS_ACCELERATOR(True),
    ):
        yield
