"""Under `checkify`, a failure names its member, the one cause that applies, and the remedy for that."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import checkify

import jaxmatfun as jmf
from jaxmatfun import quantum
from jaxmatfun._core.binding import causes
from tests.across.catalogue import PUBLIC

ONE, SINGULAR, INDEFINITE = np.eye(2), np.ones((2, 2)), np.diag([1.0, -2])
SKEW, TURN, JORDAN = -1j * INDEFINITE, np.array([[0.0, 1], [-1, 0]]), np.eye(2, k=1)
LOGM = functools.partial(jmf.logm, hermitian=True)


def message(function, *arguments):
    return jax.jit(checkify.checkify(function))(*arguments)[0].get()


# The function, its input, what the message says, and what it must not.
CASES = [
    (LOGM, SINGULAR, "logm: the input is finite.* singular.*semidefinite=True", "complex"),
    (LOGM, INDEFINITE, "negative eigenvalue -2.*as complex", "singular"),
    (LOGM, ONE * np.nan, "logm: the input is not finite. A holds a NaN", "singular"),
    (lambda p: jmf.powm(2 * ONE, p, hermitian=True), np.nan, "p holds a NaN or an infinity", "singular"),
    (lambda a: jmf.invsqrtm(a, semidefinite=True), INDEFINITE, "not semidefinite.*rtol", "complex"),
    (lambda a: jmf.sqrtm(a, hermitian=True, method="products"), SINGULAR, 'method="auto" has an answer', "complex"),
    (lambda a: jmf.logm(a, method="fast"), SINGULAR, "singular", "auto"),
    (jmf.sqrtm, JORDAN, "Jordan block", "complex"),
    (lambda a: jmf.powm(a, -1), SINGULAR, "singular", "negative"),
    (lambda a: jmf.powm(a, 2000), INDEFINITE, "overflows", "negative"),
    (lambda a: jmf.logm(a, unitary=True), INDEFINITE, "real reflection", "singular"),
    (lambda a: jmf.signm(a, method="fast"), TURN, "imaginary", "auto"),
    (jmf.expm, 1e3 * ONE, "expm.*overflows", "ill-conditioned"),
    (jmf.expm, 1e9 * TURN.astype(np.float32), "no digit. Use float64", "overflows"),
    (lambda a: jmf.expm(a, hermitian=True), SKEW, "skew-Hermitian.*t=-1j", "not finite"),
    (lambda a: jmf.expm(a, t=[1, 2000]), ONE, "overflows", "member"),
    (lambda a: jmf.phim(a, [0, 1], hermitian=True), SKEW, "skew-Hermitian", "member"),
    (
        lambda a: jmf.funm(a, jnp.log, hermitian=True),
        SINGULAR,
        "not finite at the eigenvalue 0.*semidefinite",
        "complex",
    ),
    (lambda c: jmf.trace_funm(ONE, lambda x: jnp.sqrt(x - c), hermitian=True), 3.0, "eigenvalue 1", "semidefinite"),
    (lambda a: jmf.funm(a, jnp.sqrt), INDEFINITE, "f is not at the eigenvalue -2. Pass A as complex", "analytic"),
    (lambda a: jmf.singular_funm(a, lambda s: 1 / (s - 2)), INDEFINITE, "singular value 2", "semidefinite"),
    (lambda x: jmf.divided_difference(jnp.log, x), np.array([1.0, -1]), "point -1", "semidefinite"),
    (lambda a: jmf.polar(a, method="products"), SINGULAR, "rank of A is not full", "converge"),
    (lambda a: jmf.eigenspace(a, 0, 1), ONE, "tie across the cut.*Move stop", "overlap"),
    (lambda s: jmf.eigenspace(INDEFINITE, 0, 1, overlap=s), INDEFINITE, "overlap is not positive", "tie"),
    (lambda r: jmf.eigenspace(INDEFINITE, 0, 1, reference=r), ONE[:, :1], "reference", "tie"),
    (lambda a: jmf.truncated_svd(a, 1), ONE, "tie across the cut.*gap=0", "overlap"),
    (lambda a: jmf.solve_continuous_lyapunov(a, ONE), TURN, "share the eigenvalue", "overflows"),
    (lambda a: jmf.solve_discrete_lyapunov(a, ONE), np.diag([2, 0.5]), "share the eigenvalue", "overflows"),
    (lambda a: jmf.solve_continuous_are(a, ONE[:, 1:], ONE, 1.0), INDEFINITE, "B does not reach", "Q does"),
    (lambda a: jmf.solve_discrete_are(a, ONE, 0 * ONE, ONE), TURN, "Q does not see", "B does"),
    (lambda a: jmf.expm_multiply(lambda x: a @ x + 1, ONE[0]), ONE, "not linear", "max_products"),
    (lambda a: jmf.expm_multiply(lambda x: a @ x, ONE[0], hermitian=True), SKEW, "not Hermitian", "max_products"),
    (lambda b: jmf.expm_multiply(scipy.sparse.csr_array(SKEW), b, hermitian=True), ONE, "t=-1j", "max_products"),
    (lambda a: jmf.expm_multiply(a, ONE[0], hermitian=True), SKEW, "t=-1j", "max_products"),
    (lambda h: quantum.density_matrix(h, n_occupied=1), ONE, "density_matrix.*no gap", "overlap"),
    (lambda n: quantum.density_matrix(INDEFINITE, n_occupied=n), 3.0, "out of range", "gap"),
    (lambda s: quantum.free_energy(ONE, mu=0.0, beta=1.0, overlap=s), SINGULAR, "overlap_cutoff", "gap"),
    (quantum.ground_state, ONE, "ground_state.*degenerate", "gap"),
    (quantum.ground_state, SKEW, "skew-Hermitian", "degenerate"),
    (lambda a: quantum.self_consistent_density(lambda p: a, a, n_occupied=1), ONE, "not converge", "overlap"),
    (lambda w: quantum.response(INDEFINITE, [SINGULAR], [w], n_occupied=1), 3.0, "resonance", "gap"),
]


@pytest.mark.parametrize(("function", "argument", "said", "unsaid"), CASES)
@pytest.mark.ci
def test_it_gives_the_cause_that_applies(function, argument, said, unsaid):
    text = message(function, argument)
    assert re.search(said, text), text
    assert unsaid not in text


def test_it_names_the_first_member_that_failed_under_every_transformation():
    a = np.tile(ONE, (4, 3, 1, 1))
    loss = lambda a: jax.vmap(LOGM)(a).sum()  # noqa: E731
    assert message(loss, a) is None
    a[2, 1] = SINGULAR
    mesh = jax.make_mesh((min(jax.device_count(), 2),), ("x",))
    with jax.set_mesh(mesh):
        sharded = message(LOGM, jax.device_put(a, jax.P("x")))
    for text in (sharded, message(LOGM, a), message(loss, a), message(jax.grad(loss), a)):
        assert "for member [2, 1] of the batch. A is singular" in text
    a[3, 0] = np.nan
    assert "for member [2, 1] of the batch, the first of several. A is singular" in message(LOGM, a)
    assert "member [1] of the batch. A is singular" in message(lambda a: jax.lax.map(LOGM, a), a)
    assert "at mapped index 3: jaxmatfun logm: the input is not finite" in jax.vmap(checkify.checkify(LOGM))(a)[0].get()
    with pytest.raises(checkify.JaxRuntimeError, match=r"member \[1\] of the batch. The result overflows"):
        checkify.checkify(lambda a: jmf.expm(a, t=[1, 2, 1000, 2000]))(np.stack([-ONE, ONE]))[0].throw()


def test_every_function_that_can_fail_has_its_tests():
    passing_on = {"frechet", "partial_derivative", "taylor"}
    assert set(causes._TESTS) == {name.split()[0] for name in PUBLIC} - passing_on


def test_without_checkify_there_is_no_effect_and_no_check():
    assert not jax.make_jaxpr(LOGM)(ONE).effects
    assert "is_finite" not in jax.jit(functools.partial(jmf.powm, p=2)).lower(ONE).as_text()
