"""On the CPU a large batch of tiny matrices runs in chunks, and in another layout. Neither may change a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax

import jaxmatfun as jmf
from jaxmatfun._binding import primitive
from jaxmatfun._dense.cpu_layout import with_batch_last
from tests import reference
from tests.helpers import assert_close, jordan, normal, similar_to

SIZE = 403


def entrywise(z, x):
    mixed = (z * z.conj().mT - 2 * x) / (3 + x * x) + 1j * z / (z + 4) - x.astype(z.dtype) * 0.5j
    return [jnp.where(x > 0, jnp.exp(mixed), x), jnp.abs(z), z.imag, lax.complex(x, z.real), x.astype(z.dtype).imag]


def rearranging(z, x):
    joined = jnp.concatenate([z[:, :, ::2], x[:, :, 1:]], axis=-1)
    spread = joined[None, :, :, None, :] + np.arange(2.0).reshape(2, 1, 1, 1, 1) + np.arange(4)
    return [jnp.transpose(spread, (2, 0, 4, 1, 3)), jnp.sum(z @ x, axis=1), lax.bitcast_convert_type(x, np.uint16)]


def looping(z, x):
    last, steps = lax.scan(lambda y, c: (y * z + c, y.mT), x.astype(z.dtype), jnp.stack([x, 2 * x]), reverse=True)
    grown = lax.while_loop(lambda y: jnp.abs(y).max() < 50, lambda y: 2j * y + z, x.astype(z.dtype))
    each = jax.vmap(lambda y: lax.while_loop(lambda y: jnp.sum(y * y) < 99, lambda y: 2 * y, y))(x)
    chosen = [lax.cond(test, lambda: z.mT, lambda: x.astype(z.dtype)) for test in (x.max() > 0, x.max() < 0)]
    return [last, steps, grown, each, *chosen, lax.platform_dependent(z, cpu=jnp.sin, default=jnp.cos)]


@pytest.mark.parametrize("code", [entrywise, rearranging, looping])
def test_the_layout_keeps_the_meaning_of_each_operation(code):
    operands = normal(0, 5, 3, 3, dtype=complex), normal(1, 5, 3, 3)
    for result, expected in zip(jax.jit(with_batch_last(code))(*operands), jax.jit(code)(*operands), strict=True):
        assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
        np.testing.assert_allclose(result, expected, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("expm", np.complex64),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("expm", float), ("cosm", complex), ("sqrtm", complex), ("logm", float), ("signm", float)]
        ),
    ],
)
def test_every_member_is_right_beside_hard_ones_and_a_failed_one(name, dtype):
    a = (normal(0, SIZE, 3, 3, dtype=dtype) / 4 + 2 * np.eye(3)).astype(dtype)
    e = normal(1, SIZE, 3, 3, dtype=dtype)
    turn = 3 * scipy.linalg.expm(np.array([[0, 3.0, 0], [-3, 0, 0], [0, 0, 0]]))
    a[1], a[2], a[100], a[-1], a[200, 0, 0] = jordan(0.5, 3), similar_to(jordan(2, 3)), 4 * a[100], turn, np.nan
    run = jax.jit(lambda a, e: jax.jvp(getattr(jmf, name), (a,), (e,)))
    results = np.asarray(run(a, e))
    assert np.flatnonzero(~np.isfinite(results).all(axis=(0, 2, 3))).tolist() == [200]
    for member in (0, 1, 2, 31, 32, 100, 199, 201, SIZE - 2, SIZE - 1):
        expected = reference.frechet(reference.SCALAR[name], a[member], e[member])
        for result, right in zip(results[:, member], expected, strict=True):
            assert_close(result, right, 200 * np.finfo(dtype).eps, floor=1, label=f"member {member}:")


@pytest.mark.parametrize("shape", [(1, 63, 63), (1, 64, 64), (1000, 8, 8)])
@pytest.mark.parametrize("extreme", [jnp.max, jnp.min])
def test_inside_a_primitive_no_maximum_skips_a_nan(shape, extreme):
    a = normal(0, *shape)
    a[0, 5, 3], a[1:2, :2, 0] = np.nan, (np.inf, -np.inf)
    found = primitive.freeze(lambda a: extreme(a, (1, 2), keepdims=True), jnp.asarray(a))
    np.testing.assert_array_equal(found[:, 0, 0], getattr(np, extreme.__name__)(a, (1, 2)))
