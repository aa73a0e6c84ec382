"""A kernel returns an error for a call that does not fit it. The sanitisers run this too.

Each wrong call is a right one of the package's with one thing changed.
"""

import functools
import pathlib
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatfun as jmf
from jaxmatfun._algorithms.linalg import triangular
from jaxmatfun._core import dense
from jaxmatfun._core.backend import choice, library
from tests.support.accelerator import with_kernels

pytestmark = with_kernels

KERNELS = re.findall(r'EACH\((\w+), "', (pathlib.Path(__file__).parents[2] / "native" / "interface.h").read_text())
BATCH = 2
OTHER_DTYPES = {
    "float32": ["float64", "complex64", "int32"],
    "complex64": ["complex128", "float32"],
    "bool": ["int8"],
    "int32": ["int64", "float32"],
}


@functools.cache
def right_calls():
    """For each kernel, the types of its operands and results, and its attributes."""
    calls, call = {}, library.call

    def recorded(kernel, operands, results, **attributes):
        types = [((BATCH, *(1, 1, *x.shape)[-2:]), np.dtype(x.dtype).name) for x in operands]
        calls[kernel] = types, [((BATCH, m, n), np.dtype(dtype).name) for m, n, dtype in results], attributes
        return call(kernel, operands, results, **attributes)

    def of_arrays(a):
        flags = a > 0
        equations = triangular.solve(a, a), triangular.divide(a, a), triangular.stein(a, a, a)
        more = triangular.root(a, a[:, :1]), triangular.sylvester(a, a, a, flags), triangular.decouple(a, flags)
        return equations, more, dense.from_spectrum(a, a[:, :1], a)

    def second_order(a):
        functions = jmf.expm, jmf.sqrtm, functools.partial(jmf.expm, hermitian=True), lambda a: jmf.polar(a)[0]
        return [jax.jvp(lambda a, f=f: jax.jvp(f, (a,), (a,))[1], (a,), (a,))[1] for f in functions]

    jax.clear_caches()
    with mock.patch.object(library, "call", recorded):
        jax.jit(second_order).lower(np.eye(4, dtype=np.float32))
        with choice.is_native(True):
            jax.eval_shape(of_arrays, np.eye(3, dtype=np.float32))
    return calls


def run(kernel, operands, results, attributes):
    function = jax.ffi.ffi_call(library.target(kernel), [jax.ShapeDtypeStruct(*each) for each in results])
    typed = {name: library._in_64_bits(value) for name, value in attributes.items()}
    return jax.block_until_ready(jax.jit(functools.partial(function, **typed))(*(np.zeros(*each) for each in operands)))


def wrong_arrays(types):
    for i, ((batch, rows, columns), dtype) in enumerate(types):
        shapes = (batch, rows + 1, columns), (batch, rows, columns - 1), (batch + 1, rows, columns), (rows, columns), ()
        for wrong in [(shape, dtype) for shape in shapes] + [(types[i][0], other) for other in OTHER_DTYPES[dtype]]:
            yield [*types[:i], wrong, *types[i + 1 :]]
    yield types + types[-1:]
    if len(types) > 1:
        yield types[1:]


def wrong_attributes(attributes):
    yield attributes | {"unknown": 1}
    for name, value in attributes.items():
        others = {key: each for key, each in attributes.items() if key != name}
        if isinstance(value, list | tuple):
            is_whole = isinstance(value[0], int)
            wrong = [value[0], value[:-1], [*value, value[-1]], [(float if is_whole else int)(x) for x in value]]
            wrong += [[*value[:-1], -1], [2**40, *value[1:]]] * is_whole
        else:
            wrong = {bool: [1], int: [1.0, -1, 2**32, [1]], float: [1, -1.0, np.nan, [1.0]]}[
                type(np.array(value).item())
            ]
        yield from (others, others | {f"{name}_": value}, *(others | {name: each} for each in wrong))


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_call_with_one_fault_is_refused(kernel):
    operands, results, attributes = right_calls()[kernel]
    assert len(run(kernel, operands, results, attributes)) == len(results)
    calls = [(wrong, results, attributes) for wrong in wrong_arrays(operands)]
    calls += [(operands, wrong, attributes) for wrong in wrong_arrays(results)]
    calls += [(operands, results, wrong) for wrong in wrong_attributes(attributes)]
    for call in calls:
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=f"refused a call.*{kernel}: "):
            print(call, run(kernel, *call))


def test_what_only_a_kernel_itself_can_tell_is_refused():
    wide = [((2, 3), "float32")], [((2, 3), "float32"), ((3, 1), "float32"), ((3, 3), "float32")], {}
    with pytest.raises(jax.errors.JaxRuntimeError, match="the matrix is wide"):
        run("svd", *wide)
    for kernel, change in [
        ("exponential_plan", {"most_replaced": 40}),
        ("daleckii_krein", {"table_count": 2}),
        ("chain", {"forms": [2, 0, 1]}),
        ("root_blocks", {"starts": [0, 2, 4, 10, 18]}),
    ]:
        operands, results, attributes = right_calls()[kernel]
        with pytest.raises(jax.errors.JaxRuntimeError, match="refused a call"):
            run(kernel, operands, results, attributes | change)


def test_the_targets_carry_the_stamp():
    assert f"@jaxmatfun_exponential_plan_{library.STAMP}" in jax.jit(jmf.expm).lower(jnp.eye(2)).as_text()
