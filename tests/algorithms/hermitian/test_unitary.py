"""The logarithm and the powers of rotations and gates."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from jax.experimental import checkify

import jaxmatfun as jmf
from tests.across.table import twins
from tests.support import liouville
from tests.support.helpers import assert_close, assert_no_result, normal, unitary, up_to_order

logm = functools.partial(jmf.logm, unitary=True)


def generator(angles, n, dtype=float, seed=0):
    """A skew matrix with these angles, each for a plane if it is real."""
    if np.dtype(dtype).kind == "c":
        blocks = np.diag(1j * np.array(angles))
    else:
        blocks = scipy.linalg.block_diag(*([[0, -x], [x, 0]] for x in angles), np.zeros((n - 2 * len(angles),) * 2))
    basis = unitary(seed, n, np.result_type(dtype, float))
    return basis @ blocks @ basis.conj().T


def cross(w):
    return jnp.cross(jnp.eye(3, dtype=w.dtype), w)


@pytest.mark.parametrize(
    ("angles", "n", "dtype", "order"),
    [
        ([2.5], 3, float, 2),
        pytest.param([0], 3, float, 3, marks=pytest.mark.slow),
        pytest.param([np.pi - 1e-6], 3, float, 3, marks=pytest.mark.slow),
        pytest.param([-3], 2, float, 2, marks=pytest.mark.slow),
        pytest.param([np.pi - 1e-6, 1], 5, float, 2, marks=pytest.mark.slow),
        pytest.param([2.5, 2.5], 4, float, 3, marks=pytest.mark.slow),
        pytest.param([3, 3, -1], 3, complex, 2, marks=pytest.mark.slow),
    ],
)
def test_derivatives_are_those_of_the_function_of_the_nearest_unitary_matrix(angles, n, dtype, order):
    e, stretch = normal(1, 2, n, n, dtype=dtype)
    a = scipy.linalg.expm(generator(angles, n, dtype)) @ (np.eye(n) + stretch @ stretch.conj().T / 4)

    def found(t):
        return jnp.stack([logm(a + t * e), jmf.powm(a + t * e, 0.3 + t, unitary=True)])

    def expected(t, f):
        return twins.funm(twins.isometry(liouville.exact(a) + t * liouville.exact(e)), functools.partial(f, t))

    results = jax.jit(lambda: up_to_order(found, order))()
    for i, f in enumerate([lambda _, z: mpmath.log(z), lambda t, z: z ** (0.3 + t)]):
        for k, right in enumerate(liouville.derivatives(functools.partial(expected, f=f), order, 120)):
            assert_close(results[k][i], right, 2e-14 * 4**k, floor=1, label=f"order {k}:")
            assert i or np.array_equal(results[k][0], -results[k][0].conj().T)


@pytest.mark.parametrize(
    ("n", "dtype"),
    [
        (3, np.float32),
        (6, np.float64),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(2, float), (4, np.float32), (41, np.float32)]),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(2, np.complex64), (30, complex)]),
    ],
)
def test_every_angle_has_a_logarithm_half_turns_too(n, dtype):
    g, eps, is_real = np.random.default_rng(n), np.finfo(dtype).eps, np.dtype(dtype).kind == "f"
    menu = [0, 1e-20, 1, 2.3, 2.4, -2.3, np.pi, np.pi - eps, np.pi - 8 * eps, eps**0.5 - np.pi]
    logarithms = [generator(g.choice(menu, n // 2 if is_real else n), n, dtype, seed) for seed in range(200)]
    q = np.array([*map(scipy.linalg.expm, logarithms), np.diag([-1, -1, *np.ones(n - 2)])]).astype(dtype)
    found = np.asarray(logm(q))
    assert found.dtype == dtype
    assert np.array_equal(found, -found.conj().mT)
    assert np.linalg.norm(found, 2, axis=(1, 2)).max() < np.pi * (1 + 10 * eps * n**0.5)
    assert_close(scipy.linalg.expm(found.astype(complex)), q, 15 * eps * n**0.5)


@pytest.mark.parametrize("n", [3, pytest.param(5, marks=pytest.mark.slow)])
def test_a_geodesic_loss_keeps_its_gradient_near_a_half_turn_in_single_precision(n):
    turn = (np.pi - 1e-5) * np.array([2, 3, 6]) / 7
    r = scipy.linalg.block_diag(scipy.linalg.expm(cross(turn)), np.eye(n - 3)).astype(np.float32)

    def loss(w):
        return jnp.sum(logm(r + r @ jnp.pad(cross(w), (0, n - 3))) ** 2) / 4

    assert_close(jax.jit(jax.grad(loss))(np.zeros(3, np.float32)), turn, 3e-6)


def test_a_reflection_or_a_singular_matrix_fails_alone():
    a = np.stack([np.diag([1.0, 1, -1]), np.diag([1.0, 1, 0]), 5 * np.eye(3)])
    error, (found, slopes) = jax.jit(checkify.checkify(lambda a: jax.jvp(logm, (a,), (normal(0, 3, 3, 3),))))(a)
    assert "real reflection" in error.get()
    assert_no_result(np.stack([found[:2], slopes[:2]]))
    assert not found[2].any()
    assert_close(jmf.powm(2 * a[0], -3, unitary=True), a[0])


@pytest.mark.slow
def test_two_planes_at_a_half_turn_have_no_derivative_and_minus_one_has_the_angle_pi():
    found, slopes = jax.jvp(logm, (np.stack([-np.eye(4), np.diag([1.0, 1, 1, -1])]),), (normal(0, 2, 4, 4),))
    assert_close(found[0] @ found[0], -(np.pi**2) * np.eye(4))
    assert_no_result(np.stack([slopes[0], found[1]]))
    assert_close(logm(np.diag([-1 - 1e-17j, 1j])), np.pi * np.diag([1j, 0.5j]))


@pytest.mark.parametrize("options", [{"hermitian": True}, {"semidefinite": True}, {"method": "fast"}])
def test_it_takes_no_other_route(options):
    for function in (logm, functools.partial(jmf.powm, p=2, unitary=True)):
        with pytest.raises(ValueError, match="route of its own"):
            function(np.eye(2), **options)
