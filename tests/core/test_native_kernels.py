"""Each C++ kernel against a reference of its own, alone and in empty, ragged, failing and huge batches.

`make test-sanitised` runs this file under the sanitisers, so it must reach every kernel and every rare branch in them.
"""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxmatfun as jmf
from jaxmatfun._algorithms.general.balancing import balance
from jaxmatfun._algorithms.general.iterations import roots
from jaxmatfun._algorithms.linalg import triangular
from jaxmatfun._algorithms.linalg.eigh import rounding_share
from jaxmatfun._algorithms.linalg.schur import schur_form
from jaxmatfun._core import dense
from jaxmatfun._core.backend import choice, library, native
from jaxmatfun._core.block_rows.block_row import BlockRow
from jaxmatfun._core.block_rows.table import make_table
from tests.support import reference
from tests.support.accelerator import with_kernels
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_no_result,
    dense_frechet,
    hermitian,
    normal,
    similar_to,
)

pytestmark = with_kernels

DTYPES = np.float32, np.float64, np.complex64, np.complex128
every_dtype = pytest.mark.parametrize("dtype", DTYPES)
# No number of lanes divides it.
RAGGED = 11


def run(function, *arrays, natively=True):
    """The results in double precision."""
    with choice.is_native(natively):
        lowered = jax.jit(function).lower(*arrays)
    assert ("@jaxmatfun_" in lowered.as_text()) == natively
    found = jax.tree.leaves(lowered.compile()(*arrays))
    return [np.asarray(x).astype(np.result_type(x.dtype, np.float64)) for x in found]


def adjoint(a):
    return a.conj().mT


def worst(a, scale=1.0):
    return np.max(np.abs(a) / scale)


def blemished(m, n, dtype):
    """Ordinary, graded, deficient, whole, sparse, wildly scaled, nearly equal, and constant matrices."""
    random, digits = np.random.default_rng(n), np.finfo(dtype).maxexp // 4
    g, rank = normal(n, 33, m, n, dtype=dtype), max(n // 2, 1)
    scales = 10.0 ** random.uniform(-digits / 2, 0, (33, m, 1))
    band = np.abs(np.arange(m)[:, None] - np.arange(n)) <= 1
    kinds = [g, g * scales, g * scales * scales[:, :n].mT, g[..., :rank] @ g[:, :rank], np.round(g), g * (g.real > 1)]
    kinds += [
        g * band * 10.0 ** random.uniform(-digits, 0, g.shape),
        g * 10.0 ** random.uniform(-digits, digits, (33, 1, 1)),
    ]
    return np.concatenate([*kinds, np.eye(m, n) + g * np.finfo(dtype).eps, 1 + 0 * g, 0 * g]).astype(dtype)


@every_dtype
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 13, 32, 97])
def test_eigh_is_backward_stable(n, dtype):
    a = blemished(n, n, dtype)
    a, tolerance = a / 2 + adjoint(a) / 2, 3 * rounding_share(n, dtype)
    values, vectors = run(native.eigh, a)
    norms = np.abs(values).max(axis=1, keepdims=True) + np.finfo(dtype).tiny
    assert worst(a @ vectors - vectors * values.mT, norms) <= tolerance
    assert worst(adjoint(vectors) @ vectors - np.eye(n)) <= tolerance
    assert (np.diff(values, axis=1) >= 0).all()


@every_dtype
@pytest.mark.parametrize("n", [3, 6, 24, 70])
def test_eigh_keeps_a_null_space_within_the_rounding_level(n, dtype):
    g = normal(0, 2000, n, n // 2, dtype=np.result_type(dtype, np.float64))
    values, _ = run(native.eigh, (g @ adjoint(g)).astype(dtype))
    assert worst(values[:, : n - n // 2], values[:, -1:]) <= rounding_share(n, dtype)


def test_eigh_finds_the_small_eigenvalues_of_a_tiny_graded_matrix():
    scales = np.array([1e-30, 1, 1e-60, 1e20])
    a = (np.eye(4) + hermitian(0, 4, 4, dtype=complex) / 5) * np.outer(scales, scales)
    with mpmath.workdps(300):
        expected = np.array(mpmath.eighe(mpmath.matrix(a.tolist()), eigvals_only=True).tolist(), float)
    np.testing.assert_allclose(run(native.eigh, a)[0], expected, rtol=1e-14)


@every_dtype
@pytest.mark.parametrize(("m", "n"), [(1, 1), (3, 3), (5, 2), (32, 9), (11, 11), (32, 32), (100, 61)])
def test_the_svd_is_backward_stable_and_completes_its_bases(m, n, dtype):
    a, tolerance = blemished(m, n, dtype), 3 * rounding_share(m, dtype)
    u, values, v = run(native.svd, a)
    assert worst(u * values.mT @ adjoint(v) - a, values[:, :1] + np.finfo(dtype).tiny) <= tolerance
    assert max(worst(adjoint(x) @ x - np.eye(n)) for x in (u, v)) <= tolerance
    assert (np.diff(values, axis=1) <= 0).all()


@every_dtype
@pytest.mark.parametrize("n", [1, 3, 8, 32])
def test_the_inverse_and_the_determinant_hold_at_any_scale(n, dtype):
    g, eps = normal(0, RAGGED, n, n, dtype=dtype), np.finfo(dtype).eps
    scales = 2.0 ** np.round(np.linspace(-0.8, 0.8, RAGGED) * np.finfo(dtype).maxexp)[:, None, None]
    inverse, logs = run(native.inverse, (g * scales).astype(dtype))
    inverse, wide = inverse * scales, g.astype(inverse.dtype)
    assert worst(wide @ inverse - np.eye(n), np.abs(wide) @ np.abs(inverse)) <= 8 * n * eps
    expected = np.linalg.slogdet(wide)[1][:, None, None] + n * np.log(scales)
    assert worst(logs - expected, np.abs(expected) + np.linalg.cond(wide)[:, None, None]) <= 8 * eps


def test_a_singular_matrix_has_no_inverse():
    inverse, logs = run(native.inverse, np.array([[[1.0, 2], [2, 4]], [[0, 2], [4, 0]]]))
    assert not np.isfinite(inverse[0]).all()
    assert inverse[1].tolist() == [[0, 0.25], [0.5, 0]]
    np.testing.assert_allclose(logs.ravel(), [-np.inf, np.log(8)])


@every_dtype
@pytest.mark.parametrize("batch", [(), (RAGGED,), (2, 3)])
def test_products_take_any_shapes_forms_and_broadcasting(batch, dtype):
    shapes = np.random.default_rng(len(batch)).integers(1, [[4] * 3, [8] * 3, [8] * 3, [16] * 3, [33] * 3, [33] * 3])
    shared = (*batch[:-1], 1) if batch else ()
    arrays = [
        [normal(i, *b, *s, dtype=dtype) for i, (b, s) in enumerate([(batch, (m, k)), (shared, (k, n)), ((), (k, 1))])]
        for m, k, n in shapes
    ]

    def products(arrays):
        return [
            [
                dense.matmul(a, b.real),
                dense.sandwich(dense.Adjoint(a), a, b),
                dense.sandwich(a, b, dense.Adjoint(b)),
                dense.from_spectrum(a, d, a),
            ]
            for a, b, d in arrays
        ]

    expected = [
        x for a, b, d in arrays for x in (a @ b.real, adjoint(a) @ a @ b, a @ b @ adjoint(b), a * d.T @ adjoint(a))
    ]
    for found, right in zip(run(products, arrays), expected, strict=True):
        assert_close(found, right, 20 * np.finfo(dtype).eps)


@every_dtype
@pytest.mark.parametrize(("n", "m"), [(1, 1), (5, 3), (19, 32), (70, 66)])
def test_triangular_equations_are_solved(n, m, dtype):
    s, t = (
        np.triu(normal(k, *b, k, k, dtype=dtype)) / (2 * k) + np.diag(np.linspace(2, 5, k, dtype=dtype))
        for b, k in (((3,), n), ((), m))
    )
    c, square = normal(1, 3, n, m, dtype=dtype), normal(2, 3, n, n, dtype=dtype)
    together = np.arange(n)[:, None] % 3 == np.arange(n) % 3

    def solutions(s, t, c, square):
        root = triangular.root(s, jnp.sqrt(dense.diagonal(s)))
        return (
            triangular.solve(s, c),
            triangular.divide(c, t),
            root,
            triangular.stein(s, s, square),
            triangular.decouple(s, together),
        )

    solved, divided, root, stein, v, d = run(solutions, s, t, c, square)
    (sylvester,) = run(triangular.sylvester, s, t, c)
    pairs = (s @ solved, c), (divided @ t, c), (root @ root, s), (stein - s @ stein @ s, square), (s @ v, v @ d)
    for left, right in (*pairs, (s @ sylvester + sylvester @ t, c)):
        assert_close(left, right, 20 * np.finfo(dtype).eps)
    assert not (d * ~together).any()
    assert (v * together == np.eye(n)).all()


@every_dtype
@pytest.mark.parametrize("n", [1, 6, 70])
def test_a_schur_form_is_that_of_the_portable_code(n, dtype):
    a, order = normal(0, 4, n, n, dtype=dtype), np.random.default_rng(0).permutation(n)
    a[1], a[2, n // 2 :, : n // 2 + 1], a[3, 0, 0] = np.triu(a[1])[order][:, order], 0, np.inf
    for found, expected in zip(run(schur_form, a), run(schur_form, a, natively=False), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=10 * n * np.finfo(dtype).eps, equal_nan=True)


@every_dtype
def test_a_balancing_is_that_of_the_portable_code(dtype):
    scales = 2.0 ** np.random.default_rng(0).integers(-40, 40, (RAGGED, 6, 1))
    a, wanted = (normal(0, RAGGED, 6, 6, dtype=dtype) * scales / scales.mT).astype(dtype), np.arange(RAGGED) > 0
    balanced = functools.partial(balance, slack_bits=3, floor=0.5)
    found, expected = (run(balanced, a, wanted[:, None, None], natively=flag) for flag in (True, False))
    np.testing.assert_array_equal(found, expected)


@every_dtype
@pytest.mark.parametrize(("batch", "n"), [(1, 2), (RAGGED, 3), (1, 9), (5, 32)])
def test_the_root_and_its_row_match_the_dense_block_form(batch, n, dtype):
    a, e, f = normal(0, 3, batch, n, n, dtype=dtype) / (4 * n**0.5)
    a, table = a + np.eye(n, dtype=dtype), make_table([(0, 0), (1, 0), (0, 1)], [(1, 1)])

    def both(a, e, f):
        attempt = roots.iterated_root(a, 2)
        x = BlockRow.from_blocks(table, a, {(1, 0): e, (0, 1): f}, (batch,), looped=True).filled()
        return attempt.value, attempt.trusted, roots.retraced_root(x, attempt.decisions, inverse=True).block((1, 1))

    root, trusted, second = run(both, a, e, f)
    wide = [x[-1].astype(root.dtype) for x in (a, e, f)]
    assert trusted.all()
    assert_close(root @ root, a, 20 * np.finfo(dtype).eps)
    expected = dense_frechet(lambda m: np.linalg.inv(scipy.linalg.sqrtm(m)), *wide)
    assert_close(second[-1], expected, 20 * np.finfo(dtype).eps + 1e-12)


def test_the_root_s_iteration_ends_on_what_it_cannot_do():
    a = np.stack([np.eye(2) * 4, -np.eye(2), np.ones((2, 2)), np.full((2, 2), np.nan), np.diag([1, 1e-300])])
    root, newton, _, trusted, _ = run(lambda a: roots.iterated_root(a, 0), a)
    assert_close(root[0], 2 * np.eye(2))
    assert_no_result(root[1:4])
    assert (newton.ravel()[1:4].tolist(), trusted.ravel()[:3].tolist()) == ([0, 0, 0], [1, 0, 0])


def by_short_steps(a):
    """SciPy loses three digits at the norms where it takes no squaring."""
    return np.linalg.matrix_power(scipy.linalg.expm(a / 8), 8)


@every_dtype
@pytest.mark.parametrize(("batch", "n"), [(1, 1), (1, 3), (RAGGED, 2), (RAGGED, 7), (2, 17), (1, 32), (1, 45)])
def test_the_exponential_s_rows_match_the_dense_block_form(batch, n, dtype):
    a, *es = normal(0, 4, batch, n, n, dtype=dtype) * (2 / n**0.5)
    for k, found in enumerate(all_orders(jmf.expm)(a, *es)):
        expected = dense_frechet(by_short_steps, *(x[-1].astype(np.result_type(dtype, float)) for x in (a, *es[:k])))
        assert_close(found[-1], expected, 30 * np.finfo(dtype).eps + 1e-13)


def hard_exponents():
    """Balanced first, triangular, a long chain, in doubt, in doubt and stepped, without a digit, and not finite."""
    scales, g = 2.0 ** np.array([[0], [200], [-200], [100], [0]]), normal(0, 5, 5)
    chain = np.eye(5, k=1) * 1e-3 + np.eye(5, k=-4) * 1e-3
    stiff = similar_to(np.diag([0, -1, -2, -1e3, -1e13]))
    humped = similar_to(np.eye(5, k=1) * 300 - np.eye(5))
    return np.stack([g * scales / scales.T, np.triu(g) * 30, chain, stiff, humped, (g - g.T) * 1e17, g * np.inf, g])


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_exponential_s_rare_branches_leave_the_neighbours_alone(dtype):
    a = hard_exponents().astype(dtype)
    scales = 2.0 ** np.array([0, 500, -500, 0, 300, 0, 0, -900])[:, None, None]
    e = np.broadcast_to(np.eye(5, dtype=dtype), a.shape) * scales
    values, slopes = map(np.asarray, all_orders(jmf.expm)(a, e))
    assert_no_result([values[5:7], slopes[5:7]])
    for member, tolerance in {0: 1e-14, 1: 1e-13, 2: 1e-15, 3: 1e-2, 4: 1e-2, 7: 1e-14}.items():
        with mpmath.workdps(200):
            expected = np.array(mpmath.expm(mpmath.matrix(a[member].tolist())).tolist(), complex)
        alone = all_orders(jmf.expm)(a[member], e[member])
        # Along the identity, the derivative is the value.
        for found in (values[member], slopes[member] / scales[member], alone[0], alone[1] / scales[member]):
            assert_close(found, expected, tolerance, label=f"member {member}:")
    np.testing.assert_allclose(values[2], np.array(mpmath.expm(mpmath.matrix(a[2].tolist())).tolist(), complex), 1e-14)


SPECTRAL = {
    "real": (functools.partial(jmf.expm, hermitian=True), mpmath.exp),
    "complex": (functools.partial(jmf.funm, f=lambda x: jnp.exp(1j * x), hermitian=True), mpmath.expj),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("real", np.float64), ("real", np.complex64), ("complex", np.complex128), ("complex", np.float32)],
)
def test_divided_differences_hold_at_repeated_close_and_distant_eigenvalues(name, dtype):
    function, f = SPECTRAL[name]
    basis = np.linalg.qr(normal(0, 5, 4, 4, dtype=dtype))[0]
    spectra = np.array([[1, 1, 1, 2], [0, 1e-6, 1e-3, 0.1], [-9, 0, 0.6, 5], [np.nan, 0, 0, 0], [-1, -1, 3, 3.01]])
    a = (basis * spectra[:, None] @ adjoint(basis)).astype(dtype)
    a, es = a / 2 + adjoint(a) / 2, hermitian(1, 2, 5, 4, 4, dtype=dtype)
    found = np.asarray(all_orders(function)(a, *es))
    assert_no_result(found[:, 3])
    for member in (0, 1, 2, 4):
        for result, expected in zip(found[:, member], reference.frechet(f, a[member], *es[:, member]), strict=True):
            assert_close(result, expected, 100 * np.finfo(dtype).eps)


def whole_kernels(a):
    """Those that take one matrix, called as they are, since Python keeps an empty batch from them."""
    n, real = a.shape[-1], a.real.dtype
    square, column, number = (n, n, a.dtype), (n, 1, real), (1, 1, real)
    results = {"eigh": [column, square], "svd": [square, column, square], "inverse": [square, number]}
    return [library.call(kernel, [a], shapes) for kernel, shapes in results.items()], library.call(
        "chain", [a, a], [square], forms=[0, 0]
    )


def test_an_empty_batch_is_no_work():
    assert {x.shape[:2] for x in jax.tree.leaves(jax.jit(whole_kernels)(np.zeros((3, 0, 4, 4))))} == {(3, 0)}


@every_dtype
@pytest.mark.parametrize("n", [2, 6])
def test_a_member_s_result_depends_on_neither_its_neighbours_nor_the_threads(n, dtype):
    """The huge batch is shared among threads, and the small one is not."""
    few = hermitian(0, RAGGED, n, n, dtype=dtype) + 8 * np.eye(n, dtype=dtype)
    many = np.tile(few, (10_001, 1, 1))
    many[1::RAGGED, 0, 1], many[2::RAGGED, 1, 1], many[3::RAGGED] = np.nan, np.inf, 0

    def everything(a):
        return whole_kernels(a), roots.iterated_root(a, 0).value, jax.jvp(jmf.expm, (a,), (a,))

    for small, huge in zip(run(everything, few), run(everything, many), strict=True):
        huge = huge.reshape(-1, *small.shape)
        assert (huge[:, 4:] == huge[0, 4:]).all()
        assert_close(huge[0, 4:], small[4:], 4 * np.finfo(dtype).eps)
    for values in (run(native.eigh, many)[0], run(native.svd, many)[1]):
        assert_no_result([values[1::RAGGED], values[2::RAGGED]])


@every_dtype
@pytest.mark.parametrize("n", [3, 7, 12])
def test_a_member_s_bits_do_not_depend_on_the_other_lanes(n, dtype):
    """Its neighbours converge at once in one run, and slowly or never in the other."""
    others = blemished(n, n, dtype)[::3]
    mine = (np.eye(n) * 2 + normal(1, *others.shape, dtype=dtype) / n).astype(dtype)
    is_mine = (np.arange(len(mine)) % 4 == 1)[:, None, None]

    def everything(a):
        spectral = functools.partial(jmf.tanhm, hermitian=True)
        slopes = [jax.jvp(f, (a,), (a.mT,)) for f in (jmf.expm, spectral)]
        return whole_kernels(a), roots.iterated_root(a, 2).value, slopes

    both = np.stack([np.where(is_mine, mine, neighbours) for neighbours in (np.eye(n, dtype=dtype), others)])
    for found in run(lambda both: jax.lax.map(everything, both), both):
        np.testing.assert_array_equal(found[0, 1::4], found[1, 1::4])
