"""Parts of a spectrum, with factors that are smooth where levels repeat."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._algorithms.subspaces import window as of_window
from jaxmatfun._algorithms.subspaces.truncation import Cut, truncated
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.binding.eager import lazily_compiled
from jaxmatfun._core.binding.report import report
from jaxmatfun._core.settings import under_own_settings


def eigenspace(
    A: ArrayLike,
    start: int | None,
    stop: int | None,
    *,
    overlap: ArrayLike | None = None,
    reference: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """A Hermitian M and orthonormal columns V with AV = VM, for a run of the eigenvalues of a Hermitian A.

    M is a full matrix, whose eigenvalues are those of the run. Single eigenvectors have no derivative where levels
    repeat, but M and V do, at every order. So take f(M) in the place of f of each eigenvalue.

    Args:
        A: Shape (..., n, n). Its Hermitian part is taken.
        start, stop: A slice of the eigenvalues in rising order, which picks k ≥ 1 of them. The last two are -2, None.
        overlap: A positive definite S, for AV = SVM with VᴴSV = I.
        reference: Shape (..., n, k). V is the basis nearest to it. If it spans the states at a point, the series of M
            is the Schrieffer–Wolff effective Hamiltonian. By default it is a choice of columns of the identity, which
            stays the same near A but can change between distant matrices.

    Returns:
        M, of shape (..., k, k), and V, of shape (..., n, k).

    NaN:
        If an eigenvalue inside equals one outside, to rounding. If the overlap is not positive definite, or the
        reference does not reach all of the eigenspace.

    Method:
        One eigendecomposition. Each derivative solves for n × k blocks, and divides only by gaps across the cut.

    The effective Hamiltonian of two equal levels that couple through a third, in its second derivative:

    >>> H = lambda g: jnp.array([[0, 0, g], [0, 0, g], [g, g, 4]])
    >>> print(jax.hessian(lambda g: jmf.eigenspace(H(g), 0, 2, reference=jnp.eye(3, 2))[0])(0.0))
    [[-0.5 -0.5]
     [-0.5 -0.5]]
    """
    given = {"A": (A, a := checks.as_matrix(A, "A"))}
    n, ends = (
        a.shape[-1],
        [x if x is None else checks.as_whole(x, name) for x, name in ((start, "start"), (stop, "stop"))],
    )
    first, last, _ = slice(*ends).indices(n)
    if n and first >= last:
        raise ValueError(
            f"start={start} and stop={stop} pick none of A's {n} eigenvalues. "
            f"Give 0 <= start < stop <= {n}, or count from the end with negative numbers."
        )
    for name, value, shape in (("overlap", overlap, (n, n)), ("reference", reference, (n, last - first))):
        if value is not None:
            given[name] = value, (array := checks.as_rectangular(value, name))
            if array.shape[-2:] != shape:
                raise ValueError(f"{name} must end in shape {shape} for this A and window, got shape {array.shape}.")
    arrays = dict(zip(given, checks.promoted(given), strict=True))
    return _eigenspace(
        arrays["A"], arrays.get("overlap"), arrays.get("reference"), window=of_window.Window(first, last)
    )


@lazily_compiled("window")
@under_own_settings
def _eigenspace(a: Array, s: Array | None, reference: Array | None, *, window: of_window.Window) -> tuple[Array, Array]:
    given, k = [x for x in (a, s, reference) if x is not None], window.stop - window.start
    if any(x.size == 0 for x in given):
        batch = jnp.broadcast_shapes(*(x.shape[:-2] for x in given))
        return jnp.zeros((*batch, k, k), a.dtype), jnp.zeros((*batch, a.shape[-1], k), a.dtype)
    named = {"A": a, "overlap": s, "reference": reference}
    h, s = primitive.hermitian_input(checks.widen(a)), None if s is None else primitive.hermitian_input(checks.widen(s))
    m, v = of_window.eigenspace(window, h, s, None if reference is None else checks.widen(reference))
    m = report("eigenspace", a.ndim - 2, m, named, hermitian=("A", "overlap"), start=window.start, stop=window.stop)
    v = report(None, a.ndim - 2, v, named)
    return m.astype(a.dtype), v.astype(a.dtype)


def truncated_svd(
    A: ArrayLike,
    k: int,
    *,
    drop_ties: bool = False,
    rtol: ArrayLike | None = None,
    gap: ArrayLike | None = None,
    reference: ArrayLike | None = None,
) -> tuple[Array, Array, Array]:
    """U, S and Vh whose product is the nearest matrix of rank k to A, with UᴴU = Vh Vhᴴ = I and S Hermitian.

    S is a full matrix, whose eigenvalues are the k largest singular values. So all three factors have derivatives of
    every order, also where those repeat. If k is above the rank the product is A, S ends in zero rows and columns, and
    derivatives are exact along paths of constant rank. With all of a square A kept, the product's are always exact.

    Args:
        A: Shape (..., m, n), real or complex.
        k: From 1 to the smaller of m and n.
        drop_ties: If the cut splits equal singular values, leave them all out. Their part of S is then zero, but their
            columns of U and rows of Vh are not.
        rtol: Drop the values of at most this times the largest.
        gap: Drop a group that the cut would split, in which neighbours differ by at most this times the larger. What
            `rtol` and `gap` drop is zero in all three factors, and comes last.
        reference: Shape (..., m, k). U is the basis nearest to it. With the last step's U, an iteration converges entry
            by entry. Directions that it misses, as zero columns do, take a fixed choice.

    Returns:
        Shapes (..., m, k), (..., k, k) and (..., k, n). By default the bases are chosen as `eigenspace` chooses.

    NaN:
        If singular values k and k + 1 are equal to rounding and not zero, unless they are dropped.

    Method:
        One SVD. Each derivative solves for thin blocks, and divides only by gaps across the cut.

    How the approximation of rank two follows an entry, where the two values that are kept are equal:

    >>> product = lambda U, S, Vh: U @ S @ Vh
    >>> print(jax.grad(lambda A: product(*jmf.truncated_svd(A, 2))[0, 2])(jnp.diag(jnp.array([2.0, 2, 1]))))
    [[0.     0.     1.3333]
     [0.     0.     0.    ]
     [0.6667 0.     0.    ]]
    """
    a, k = checks.as_rectangular(A, "A"), checks.as_whole(k, "k")
    if not min(1, most := min(a.shape[-2:])) <= k <= most:
        raise ValueError(f"k must lie between {min(1, most)} and {most} for an A of shape {a.shape}, got {k}.")
    nearest = None
    if reference is not None:
        nearest = checks.as_rectangular(reference, "reference")
        if nearest.shape[-2:] != (shape := (a.shape[-2], k)):
            raise ValueError(f"reference must end in U's shape {shape}, got shape {nearest.shape}.")
        a, nearest = checks.promoted({"A": (A, a), "reference": (reference, nearest)})
    shares = {name: checks.as_share(x, name, a) for name, x in (("rtol", rtol), ("gap", gap)) if x is not None}
    return _truncated_svd(a, nearest, shares, k=k, drops_ties=checks.as_flag(drop_ties, "drop_ties"))


@lazily_compiled("k", "drops_ties")
@under_own_settings
def _truncated_svd(
    a: Array, reference: Array | None, shares: dict[str, Array], *, k: int, drops_ties: bool
) -> tuple[Array, Array, Array]:
    if a.size == 0 or (reference is not None and reference.size == 0):
        batch = jnp.broadcast_shapes(*(x.shape[:-2] for x in (a, reference) if x is not None))
        a = jnp.broadcast_to(a, batch + a.shape[-2:])
        return a[..., :k], a[..., :k, :k], a[..., :k, :]
    given = [checks.widen(x) for x in (a, reference) if x is not None]
    u, s, v = truncated(Cut(k, drops_ties, tuple(shares)), list(shares.values()), *given)
    named = dict(zip(("A", "reference"), given, strict=False))
    u, s, v = (report(name, a.ndim - 2, y, named, k=k) for name, y in ((None, u), ("truncated_svd", s), (None, v)))
    return u.astype(a.dtype), s.astype(a.dtype), dense.adjoint(v).astype(a.dtype)
