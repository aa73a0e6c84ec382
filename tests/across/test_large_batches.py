"""A large batch of tiny matrices takes code of its own on both back ends, which must not change a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxmatfun as jmf
from jaxmatfun._core.binding import primitive
from tests.support import reference
from tests.support.helpers import assert_close, jordan, normal, similar_to

SIZE = 403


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
