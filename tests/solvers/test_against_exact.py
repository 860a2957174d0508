"""Every solver against rational arithmetic, and against each other on larger chains."""

import numpy as np
import pytest
from ctmc.models import kanban, tandem
from gallery import METHODS, exact_limit, generator, line
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import ctmc


@st.composite
def chains(draw, orders):
    """Up to 7 states, reducible or not, with rates spread over some orders of magnitude."""
    size = draw(st.integers(2, 7))
    state = st.integers(0, size - 1)
    pairs = draw(st.sets(st.tuples(state, state), max_size=3 * size))
    if draw(st.booleans()):
        pairs |= {(i, (i + 1) % size) for i in range(size)}
    rate = st.builds(lambda a, b: a * 10.0**b, st.integers(1, 9), st.integers(-orders, orders))
    return generator({(i, j): draw(rate) for i, j in sorted(pairs) if i != j}, size), draw(state)


@settings(max_examples=100)
@given(chains(orders=1))
def test_every_solver_is_right_on_mild_chains(chain):
    matrix, initial = chain
    exact = exact_limit(matrix, initial)
    for method in METHODS:
        solution = ctmc.solve(ctmc.Chain(matrix, initial=initial), method)
        assert abs(solution.pi - exact).sum() <= solution.report.error <= 1e-10


@settings(max_examples=150)
@given(chains(orders=12))
def test_every_solver_is_right_or_refuses_on_stiff_chains(chain):
    matrix, initial = chain
    exact = exact_limit(matrix, initial)
    for method in ("auto", "gth", "direct"):
        solution = ctmc.solve(ctmc.Chain(matrix, initial=initial), method)
        assert solution.pi == pytest.approx(exact, rel=1e-13, abs=0)
        assert abs(solution.pi - exact).sum() <= solution.report.error <= 1e-10
    try:
        solution = ctmc.solve(ctmc.Chain(matrix, initial=initial), "gmres")
    except ctmc.ConvergenceError:
        return
    assert abs(solution.pi - exact).sum() <= solution.report.error <= 1e-10


def reversible(pattern, seed, orders):
    """A generator on a symmetric pattern, built so that its distribution is known."""
    random = np.random.default_rng(seed)
    upper = sparse.triu(pattern, 1).tocoo()
    flows = sparse.coo_array((random.uniform(1, 2, upper.nnz), upper.coords), shape=upper.shape)
    pi = 10.0 ** random.uniform(-orders, 0, upper.shape[0])
    order = random.permutation(len(pi))
    rates = sparse.csr_array(sparse.diags_array(1 / pi) @ (flows + flows.T))[order][:, order]
    return ctmc.Chain(rates, repair=True), pi[order] / pi.sum()


def path(size):
    return sparse.eye_array(size, k=1) + sparse.eye_array(size, k=-1)


def tree(size):
    children = np.arange(1, size)
    return sparse.coo_array((np.ones(size - 1), ((children - 1) // 2, children)), (size, size))


def star(size):
    return sparse.coo_array(([1] * (size - 1), ([0] * (size - 1), range(1, size))), (size, size))


PATTERNS = {
    "dense": lambda: sparse.csr_array(np.ones((300, 300))),
    "path": lambda: path(300),
    "plane": lambda: sparse.kronsum(path(40), path(55)),
    "cube": lambda: sparse.kronsum(sparse.kronsum(path(12), path(13)), path(14)),
    "tree": lambda: tree(1500),
    "star": lambda: star(1500),
    "wheel": lambda: star(1500) + path(1500),
}


@pytest.mark.parametrize("method", ["auto", "gth", "direct"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_elimination_is_accurate_in_every_entry(pattern, method):
    chain, pi = reversible(PATTERNS[pattern](), seed=1, orders=30)
    solution = ctmc.solve(chain, method)
    assert abs(solution.pi - pi).sum() <= solution.report.error <= 1e-10
    if not solution.report.iterations:
        assert solution.pi == pytest.approx(pi, rel=1e-12, abs=0)


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
@pytest.mark.parametrize("pattern", ["dense", "plane", "cube", "star", "wheel"])
def test_gmres_does_not_understate_its_error(pattern, tol):
    chain, pi = reversible(PATTERNS[pattern](), seed=2, orders=3)
    solution = ctmc.solve(chain, "gmres", tol)
    assert abs(solution.pi - pi).sum() <= solution.report.error <= tol


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize(
    "model",
    [kanban.model(t=2), tandem.model(c=31), line(0.95, [1, 1], 60), line(0.8, [1, 2, 1], 15)],
    ids=["kanban", "tandem", "plane", "cube"],
)
def test_gmres_agrees_with_elimination(model, tol):
    exact, found = ctmc.solve(model, "direct"), ctmc.solve(model, "gmres", tol)
    assert abs(found.pi - exact.pi).sum() <= found.report.error <= tol
    for name, value in exact.measures.items():
        assert abs(found.measures[name] - value) <= found.report.error * max(1, value)


def test_a_rare_trap_off_a_large_chain_is_not_missed():
    # Entered and left so rarely that the walk which gives the start never sees it.
    m = line(0.5, [1, 1, 1], 20)
    a = m.variable("a", high=2)
    m.rule("fall", rate=1e-14, when=[a == 0, m["q0"] == 0], to={a: 1})
    m.rule("swing", rate=1, when=a > 0, to={a: 3 - a})
    m.rule("climb", rate=1e-14, when=a == 1, to={a: 0})
    with pytest.raises(ctmc.ConvergenceError):
        ctmc.solve(m, "gmres")
    assert ctmc.solve(m).marginal(a) == pytest.approx([0.5, 0.25, 0.25], abs=1e-5)
