"""An accelerator's `eigh` or SVD that reports success on a wrong result. Each member of a batch has its own fault."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmatfun._algorithms.linalg import device_solvers
from tests.across.catalogue import PUBLIC
from tests.support.helpers import assert_close, assert_no_result, hermitian, normal, with_gradient, with_spectrum

EIGH, SVD = lax.linalg.eigh, lax.linalg.svd
MEMBERS = 6  # the first is sound


def spoilt(left, values, right, size):
    """A long vector, two oblique ones, another member's vectors, a rotation left undone, and a wrong value."""
    if len(values) != MEMBERS or values.ndim < 2:
        return left, values, right
    turn = jnp.array([[np.cos(size), np.sin(size)], [-np.sin(size), np.cos(size)]], left.dtype)
    left = left.at[1, ..., -1].multiply(1 + size).at[3].set(left[0])
    right = right.at[2, ..., 0].add(size * right[2, ..., -1])
    ends = np.array([0, -1])
    left, right = (x.at[4].set(x[4].at[..., ends].set(x[4][..., ends] @ turn)) for x in (left, right))
    return left, values.at[5, ..., 0].add(size * jnp.max(jnp.abs(values[5]))), right


@pytest.fixture
def faulty(accelerator, monkeypatch):
    def size_for(a):
        return 0.03 if jnp.finfo(a.dtype).bits == 32 else 1e-10

    def eigh(a, **options):
        vectors, values = EIGH(a, **options)
        left, values, right = spoilt(vectors, values, vectors, size_for(a))
        return left.at[2:3].set(right[2:3]), values

    def svd(a, **options):
        u, values, v_adjoint = SVD(a, **options)
        u, values, v = spoilt(u, values, v_adjoint.mT, size_for(a))
        return u, values, v.mT

    monkeypatch.setattr(lax.linalg, "eigh", eigh)
    monkeypatch.setattr(lax.linalg, "svd", svd)


@pytest.mark.parametrize(("dtype", "n"), [("F", 17), ("f", 300), ("d", 5), ("D", 40)])
@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_every_fault_is_found_at_any_size(faulty, dtype, n, scale):
    square, tall = hermitian(0, MEMBERS, n, n, dtype=dtype), normal(0, MEMBERS, 2 * n, n, dtype=dtype)
    for solver, a in ((device_solvers.eigh, square), (device_solvers.svd, square), (device_solvers.svd, tall)):
        for part in jax.jit(solver)(a * scale):
            assert np.isfinite(part[0]).all()
            assert_no_result(part[1:])


@pytest.mark.parametrize("dtype", "fD")
def test_no_sound_result_is_refused(accelerator, dtype):
    n, sizes = 33, np.logspace(-12, 0, 33)
    gauss = hermitian(0, n, n, dtype=dtype)
    a = np.stack([0 * gauss, np.eye(n), np.ones((n, n)), gauss * np.outer(sizes, sizes), np.diag(sizes), gauss])
    # What lies above the diagonal is not read.
    values, _ = jax.jit(device_solvers.eigh)((np.tril(a) + np.triu(gauss, 1)).astype(dtype))
    assert_close(values[..., 0], np.linalg.eigvalsh(a), 20 * np.finfo(dtype).eps)
    with jax.default_matmul_precision("bfloat16"):
        _, values, _ = jax.jit(device_solvers.svd)(a[..., :7].astype(dtype))
    assert_close(values[..., 0], np.linalg.svdvals(a[..., :7]), 20 * np.finfo(dtype).eps)


QUICK = ["sqrtm hermitian", "funm hermitian", "polar", "eigenspace", "density_matrix"]
SLOW = [name for name in PUBLIC if name.endswith((" hermitian", " semidefinite")) and "multiply" not in name]
SLOW += """polar special, singular_funm, eigenspace generalised, truncated_svd, invsqrtm rtol, logm unitary,
density_matrix thermal, chemical_potential, chemical_potential thermal, free_energy, ground_state, response thermal,
self_consistent_density, self_consistent_energy, response""".replace("\n", " ").split(", ")


@pytest.mark.parametrize("name", QUICK + [pytest.param(x, marks=pytest.mark.slow) for x in SLOW if x not in QUICK])
def test_no_function_passes_a_fault_on(faulty, name):
    a = np.stack([with_spectrum([0.3, 0.9, 1.1, 1.3, 1.7], seed) for seed in range(MEMBERS)])
    function = jax.jit(jax.vmap(with_gradient(PUBLIC[name])))
    for found, alone in zip(function(a), function(a[:1]), strict=True):
        assert_close(found[0], alone[0], 1e-12, floor=1)
        assert np.isnan(found[1:]).reshape(MEMBERS - 1, -1).any(axis=1).all()
