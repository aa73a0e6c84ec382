"""Seeded matrices, nested derivatives and comparisons."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from tests.support import reference


def normal(seed, *shape, dtype=np.float64):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def hermitian(seed, *shape, dtype=np.float64):
    g = normal(seed, *shape, dtype=dtype)
    return (g + g.conj().swapaxes(-1, -2)) / 2


def unitary(seed, n, dtype=np.float64):
    return np.linalg.qr(normal(seed, n, n, dtype=dtype))[0]


def with_spectrum(values, seed=0, dtype=np.float64):
    """Exactly Hermitian, with these eigenvalues to rounding."""
    q = unitary(seed, len(values), dtype)
    a = (q * np.asarray(values)) @ q.conj().T
    return ((a + a.conj().T) / 2).astype(dtype)


def similar_to(matrix, seed=0):
    """The same Jordan form in a well-conditioned basis that is not orthogonal."""
    n = len(matrix)
    basis = unitary(seed, n) @ (np.eye(n) + 0.3 * np.eye(n, k=1))
    return basis @ matrix @ np.linalg.inv(basis)


def jordan(value, n):
    return value * np.eye(n) + np.eye(n, k=1)


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def nested_jvp(function, a, *directions):
    if not directions:
        return function(a)
    return jax.jvp(lambda x: nested_jvp(function, x, *directions[:-1]), (a,), directions[-1:])[1]


def with_gradient(function):
    def both(a):
        value, pullback = jax.vjp(function, a)
        return value, *pullback(jnp.cos(value))

    return both


@functools.cache
def all_orders(function):
    """Compiled once for each function: (A, *directions) -> the value and each Fréchet derivative."""
    return jax.jit(lambda a, *es: [nested_jvp(function, a, *es[:k]) for k in range(len(es) + 1)])


def dense_frechet(function, a, *directions):
    """By the dense block upper triangular form, with a function from SciPy."""
    n = len(a)
    for e in directions:
        a = np.block([[a, np.kron(np.eye(len(a) // n), e)], [np.zeros_like(a), a]])
    return function(a)[:n, -n:]


def error(result, expected, floor=0.0):
    """Relative in the largest entry. `floor` is the scale on which a vanishing result is judged."""
    result, expected = np.asarray(result), np.asarray(expected)
    assert result.shape == expected.shape
    return np.abs(result - expected).max() / max(np.abs(expected).max(), floor)


def assert_close(result, expected, tolerance=1e-13, floor=0.0, label=""):
    measured = error(result, expected, floor)
    assert measured <= tolerance, f"{label} relative error {measured:.1e} is above {tolerance:.1e}"


def assert_no_result(result):
    assert not np.isfinite(result).any(), result


def assert_exact(function, f, a, *, order=3, tolerance=2e-14, growth=3, floor=0.0, hermitian_directions=False):
    """The value and the Fréchet derivatives agree with mpmath. The tolerance grows with the order."""
    make = hermitian if hermitian_directions else normal
    # Powers of two, so that rescaling is exact. A derivative must not care how large its directions are.
    scales = [2.0**20, 2.0**-20, 1.0, 1.0][:order]
    directions = [make(10 + i, *a.shape, dtype=a.dtype) for i in range(order)]
    results = all_orders(function)(a, *(e * s for e, s in zip(directions, scales, strict=True)))
    for k, expected in enumerate(reference.frechet(f, a, *directions)):
        result = np.asarray(results[k]) / np.prod(scales[:k])
        assert_close(result, expected, tolerance * growth**k, floor, f"order {k}:")


@functools.cache
def on_hermitian(function):
    return functools.partial(function, hermitian=True)


def up_to_order(function, order):
    """The value of a function of one real number at zero, and its derivatives."""

    def one_more(known):
        return lambda t: (lambda values, slopes: [*values, slopes[-1]])(*jax.jvp(known, (t,), (1.0,)))

    listed = functools.reduce(lambda known, _: one_more(known), range(order), lambda t: [function(t)])
    return listed(0.0)
