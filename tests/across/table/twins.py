"""The value of each public function in mpmath, from its definition. Nothing here knows a derivative rule."""

import itertools

import mpmath
import numpy as np
from mpmath import matrix

from jaxmatfun._algorithms.products import schedule


def hermitian_part(a):
    return (a + a.H) / 2


def trace(a):
    return sum(a[i, i] for i in range(a.rows))


def funm(a, f, hermitian=False):
    if hermitian:
        values, vectors = mpmath.eighe(hermitian_part(a))
        return vectors * mpmath.diag([f(x) for x in values]) * vectors.H
    values, vectors = mpmath.eig(a)
    return vectors * mpmath.diag([f(x) for x in values]) * vectors**-1


def phi(k):
    return lambda z: (mpmath.exp(z) - sum(z**j / mpmath.factorial(j) for j in range(k))) / z**k


def inverse_root(a):
    return funm(a, lambda x: 1 / mpmath.sqrt(x), hermitian=True)


def isometry(a):
    return a * inverse_root(a.H * a)


def polar(a):
    u = isometry(a)
    return u, u.H * a


def nearest_rotation(a):
    """And the factor on its left."""
    u, _, vh = mpmath.svd_r(a)
    rotation = u * mpmath.diag([1] * (a.rows - 1) + [mpmath.det(u * vh)]) * vh
    return rotation, a * rotation.H


def rough_polar(a, tolerance):
    """This one is defined by its polynomials, which are therefore the package's."""
    gram = a.H * a
    x = a / trace(gram**4).real ** 0.125
    for first, third, fifth in schedule.steps(tolerance / a.cols**0.125, 0.75 * tolerance).tolist():
        gram = x.H * x
        x = x * (first * gram**0 + third * gram + fifth * gram**2)
    return x, hermitian_part(x.H * a)


def singular_funm(a, f):
    return funm(a * a.H, lambda x: f(mpmath.sqrt(x)) / mpmath.sqrt(x), hermitian=True) * a


def _default_reference(basis):
    """The columns of the identity that pivoting on the projector picks: each time the first near the heaviest."""
    projector, chosen = np.array((basis * basis.H).tolist(), complex), []
    for _ in range(basis.cols):
        weights = projector.diagonal().real
        chosen.append(i := np.argmax(weights >= 0.7231 * weights.max()))
        projector = projector - np.outer(projector[:, i], projector[i]) / weights[i]
    return matrix(np.eye(basis.rows)[:, sorted(chosen)].tolist())


def eigenspace(a, start, stop, overlap=None, reference=None):
    a, s = hermitian_part(a), a**0 if overlap is None else hermitian_part(overlap)
    w = inverse_root(s)
    basis = w * mpmath.eighe(w * a * w)[1][:, start:stop]
    v = basis * isometry(basis.H * (_default_reference(basis) if reference is None else s * reference))
    return v.H * a * v, v


def truncated_svd(a, k, reference=None):
    m, v = eigenspace(a.H * a, a.cols - k, a.cols)
    s = funm(m, mpmath.sqrt, hermitian=True)
    u = a * v * s**-1
    turn = s**0 if reference is None else isometry(u.H * reference)
    return u * turn, turn.H * s * turn, (v * turn).H


def _operator(linear, rows, columns):
    """The matrix of a linear map on matrices, which are read row by row."""
    images = []
    for place in itertools.product(range(rows), range(columns)):
        unit = mpmath.zeros(rows, columns)
        unit[place] = 1
        images.append(list(linear(unit)))
    return matrix(images).T


def solve(linear, q):
    x = mpmath.lu_solve(_operator(linear, q.rows, q.cols), matrix(list(q)))
    return matrix(np.array(list(x), object).reshape(q.rows, q.cols).tolist())


def gramian(a, q, t):
    e = funm(a * t, mpmath.exp)
    return solve(lambda x: a * x + x * a.H, e * q * e.H - q)


def _blocks(rows):
    return matrix(np.block([[np.array(m.tolist(), object) for m in row] for row in rows]).tolist())


def riccati(A, B, Q, R, E=None, S=None, *, is_continuous):
    """From the stable subspace of the equation's pencil, which Newton's iteration for the sign finds."""
    n, one, inverse = A.rows, A**0, hermitian_part(R) ** -1
    e, s = one if E is None else E, 0 * B if S is None else S
    a, b, q = e**-1 * (A - B * inverse * s.H), e**-1 * B, hermitian_part(Q) - s * inverse * s.H
    g = b * inverse * b.H
    if is_continuous:
        sign = _blocks([[a, -g], [-q, -a.H]])
    else:
        now, then = _blocks([[a, 0 * one], [-q, one]]), _blocks([[one, g], [0 * one, a.H]])
        sign = (now + then) ** -1 * (now - then)
    for _ in range(200):
        last, sign = sign, (sign + sign**-1) / 2
        if mpmath.mnorm(sign - last, 1) ** 2 < mpmath.eps:
            null = sign + sign**0
            left, right = null[:, :n], null[:, n:]
            return -(e.H**-1) * (right.H * right) ** -1 * right.H * left * e**-1
    raise AssertionError("the reference did not converge")


def cond_of_square(a, shift):
    """Of X -> X² + shift X."""
    derivative = _operator(lambda e: a * e + e * a + shift * e, a.rows, a.cols)
    gain = mpmath.eighe(derivative.H * derivative, eigvals_only=True)[a.rows**2 - 1]
    return mpmath.sqrt(gain) * mpmath.mnorm(a, "f") / mpmath.mnorm(a * a + shift * a, "f")


def root_of_square_series(*path):
    """The first three terms of sqrt(1 + (A²)²), entry by entry, by the chain rule."""
    a, b, c = path
    u, v, w = (np.array(x.tolist(), object) for x in (a * a, a * b + b * a, a * c + b * b + c * a))
    root = np.vectorize(mpmath.sqrt)(1 + u * u)
    return root, u * v / root, u * w / root + v * v / (2 * root**3)


def smeared(name, x):
    """The occupation and the entropy at x = β (ε - μ), as their authors give them."""
    bell, y = mpmath.exp(-x * x) / mpmath.sqrt(mpmath.pi), x + mpmath.sqrt(0.5)
    if name == "gaussian":
        return mpmath.erfc(x) / 2, bell / 2
    if name == "methfessel-paxton":
        return mpmath.erfc(x) / 2 - x * bell / 2, (1 - 2 * x * x) * bell / 4
    if name == "cold":
        bell = mpmath.exp(-y * y) / mpmath.sqrt(2 * mpmath.pi)
        return mpmath.erfc(y) / 2 + bell, y * bell
    return 1 / (1 + mpmath.exp(x)), mpmath.log1p(mpmath.exp(-x)) + x / (1 + mpmath.exp(x))


class Filled:
    """The levels of a Hamiltonian, or of a list of them with weights, filled up to mu or with a count.

    The search for mu starts `near` it, or else from the two lowest levels.
    """

    def __init__(self, H, overlap=None, mu=None, n_occupied=None, beta=None, weights=(1,), smearing="fermi", near=None):
        members = H if isinstance(H, list) else [H]
        w = members[0] ** 0 if overlap is None else inverse_root(overlap)
        spectra = [mpmath.eighe(w * hermitian_part(h) * w) for h in members]
        levels = [(weight, x) for weight, (values, _) in zip(weights, spectra, strict=True) for x in values]

        def occupation(x, mu):
            return int(x < mu) if beta is None else smeared(smearing, beta * (x - mu))[0]

        if mu is None and beta is None:
            mu = (levels[n_occupied - 1][1] + levels[n_occupied][1]) / 2
        elif mu is None:
            start = (levels[0][1], levels[1][1]) if near is None else (near, near + 1e-9 / beta)
            mu = mpmath.findroot(lambda mu: sum(c * occupation(x, mu) for c, x in levels) - n_occupied, start)
        densities = [w * q * mpmath.diag([occupation(x, mu) for x in values]) * q.H * w for values, q in spectra]
        entropy = 0 if beta is None else sum(c * smeared(smearing, beta * (x - mu))[1] for c, x in levels) / beta
        self.mu, self.density = mu, densities if isinstance(H, list) else densities[0]
        self.free_energy = sum(c * (x - mu) * occupation(x, mu) for c, x in levels) - entropy + mu * (n_occupied or 0)


def ground_state(h):
    values, vectors = mpmath.eighe(hermitian_part(h))
    largest = max(vectors[:, 0], key=abs)
    return values[0], vectors[:, 0] * (abs(largest) / largest)


def self_consistent(H, repulsion, **filling):
    p = 0 * H
    for _ in range(200):
        last, p = p, Filled(H + repulsion * mpmath.diag([p[i, i] for i in range(p.rows)]), **filling).density
        if mpmath.mnorm(p - last, 1) < 1000 * mpmath.eps:
            return p
    raise AssertionError("the reference did not converge")


def self_consistent_energy(H, repulsion, **filling):
    """Of tr(H P) + repulsion Σ P_ii² / 2. The sum of the levels counts the repulsion twice."""
    p = self_consistent(H, repulsion, **filling)
    charges = mpmath.diag([p[i, i] for i in range(p.rows)])
    return Filled(H + repulsion * charges, **filling).free_energy - repulsion * trace(charges**2).real / 2
