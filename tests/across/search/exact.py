"""Matrix functions by diagonalising, in so many bits that a defective matrix needs only a tiny push."""

import flint
import numpy as np
from flint import acb, acb_mat

# A push of 2^-300 leaves eigenvectors with that condition, and a second difference cancels twice as many bits.
STEP_BITS = 300
flint.ctx.prec = 1100


def of(a):
    return acb_mat(np.asarray(a, complex).reshape(len(a), -1).tolist())


def rounded(m):
    return np.array([[complex(z.mid()) for z in row] for row in m.tolist()])


def adjoint(m):
    return m.conjugate().transpose()


def entrywise(function, rows, columns):
    return acb_mat([[acb(function(i, j)).mid() for j in range(columns)] for i in range(rows)])


def blocks(rows):
    return acb_mat(np.block([[np.array(m.tolist(), object) for m in row] for row in rows]).tolist())


def stable_graph(m):
    """The X for which the columns of [I; X] span the eigenvectors of the left half of the spectrum."""
    n, found = m.nrows() // 2, Diagonalised(m)
    chosen = sorted(range(2 * n), key=lambda j: found.values[j].real.mid())[:n]
    upper, lower = (entrywise(lambda i, j, at=at: found.vectors[at + j, chosen[i]], n, n) for at in (0, n))
    return upper.solve(lower, algorithm="approx").transpose()


class Diagonalised:
    def __init__(self, m):
        self.values, self.vectors = m.mid().eig(right=True, algorithm="approx")
        self.inverse = self.vectors.solve(of(np.eye(m.nrows())), algorithm="approx")

    def apply(self, f):
        images, n = [f(z) for z in self.values], len(self.values)
        return entrywise(lambda i, j: self.vectors[i, j] * images[j], n, n) * self.inverse

    def between(self, other, q, kernel):
        """The sum of kernel(λ, μ) P Q R over this matrix's spectral projectors P, and the other's R."""
        inner = self.inverse * q * other.vectors
        scaled = entrywise(lambda i, j: inner[i, j] * kernel(self.values[i], other.values[j]), q.nrows(), q.ncols())
        return self.vectors * scaled * other.inverse


class Levels(Diagonalised):
    """Of the Hermitian part."""

    def __init__(self, m):
        super().__init__((m + adjoint(m)) / 2)
        self.values = [acb(z.real.mid()) for z in self.values]
        self.rising = sorted(self.values, key=lambda z: z.real)

    def lowest(self, count, f=lambda _: 1):
        return self.apply(lambda z: f(z) if z.real < self.rising[count].real else 0)

    def chemical_potential(self, count):
        """At a temperature of one. Bisection finds the first digits, and Newton's steps the rest."""
        low, high = self.rising[0].real - 50, self.rising[-1].real + 50
        for _ in range(120):
            middle = ((low + high) / 2).mid()
            is_below = sum(fermi(z - middle) for z in self.values).real.mid() < count
            low, high = (middle, high) if is_below else (low, middle)
        mu = acb(low)
        for _ in range(6):
            filled = [fermi(z - mu) for z in self.values]
            mu = (mu - (sum(filled) - count) / sum(p * (1 - p) for p in filled)).mid()
        return mu


def fermi(x):
    return 1 / (1 + x.exp())
