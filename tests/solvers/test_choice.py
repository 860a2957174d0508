import numpy as np
import pytest
from ctmc.models import kanban
from gallery import birth_death, generator, line, queue

import ctmc


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (queue(1, 2, high=50_000), "gth"),
        (line(0.9, [1, 1], 150), "direct"),
        (kanban.model(t=3), "gmres"),
    ],
)
def test_auto_goes_by_structure_and_says_why(model, method):
    report = ctmc.solve(model).report
    assert report.method == method
    assert f"{report.states:,} states in a band" in report.reason


def test_auto_turns_to_elimination_on_a_slow_grid_and_says_so():
    report = ctmc.solve(line(0.99, [1, 1], 320)).report
    assert report.method == "direct"
    assert "after GMRES" in report.reason


def test_gmres_never_returns_an_unconverged_vector():
    with pytest.raises(ctmc.ConvergenceError, match="in 15 iterations.*max_iterations"):
        ctmc.solve(kanban.model(t=2), ctmc.GMRES(max_iterations=15))
    with pytest.raises(ctmc.ConvergenceError, match="stalled"):
        ctmc.solve(kanban.model(t=1), "gmres", tol=1e-15)


def test_gmres_repeats_itself_and_leaves_the_global_random_state_alone():
    np.random.seed(0)
    first, second = (ctmc.solve(kanban.model(t=2), "gmres").pi for _ in range(2))
    assert np.array_equal(first, second)
    assert np.random.random() == np.random.RandomState(0).random()


def test_gmres_does_the_same_work_in_any_time_unit():
    matrix = ctmc.build(kanban.model(t=1)).generator
    counts = {ctmc.solve(matrix * 2.0**power, "gmres").report.iterations for power in (-60, 0, 60)}
    assert len(counts) == 1


@pytest.mark.parametrize("solver", [ctmc.GTH(max_flops=1e6), ctmc.Direct(max_flops=1e6)])
def test_elimination_refuses_before_it_goes_dense(solver):
    with pytest.raises(ctmc.LimitError, match="max_flops.*gmres"):
        ctmc.solve(kanban.model(t=2), solver)


@pytest.mark.parametrize("method", ["gth", "direct", "gmres"])
def test_solvers_respect_the_memory_limit(method):
    chain = ctmc.build(kanban.model(t=2))
    with pytest.raises(ctmc.LimitError, match="max_memory"):
        ctmc.solve(chain, method, max_memory=1e6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "gmers"}, "Did you mean 'gmres'"),
        ({"method": ctmc.GMRES}, "not a method"),
        ({"tol": 0}, "tol must be"),
        ({"tol": 1e-25}, "tol must be"),
        ({"tol": float("nan")}, "tol must be"),
        ({"truncate": {"state": 1}}, "applies to a Model"),
        ({"max_states": -1}, "max_states must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ctmc.InputError, match=message):
        ctmc.solve(birth_death([1], [1]), **arguments)


@pytest.mark.parametrize("settings", [{"restart": 0}, {"max_iterations": 2.5}, {"seed": -1}])
def test_bad_settings(settings):
    with pytest.raises(ctmc.InputError, match=next(iter(settings))):
        ctmc.GMRES(**settings)


def test_the_limit_is_from_the_initial_state():
    matrix = generator({(1, 0): 1, (1, 2): 3, (3, 2): 1})
    limits = [ctmc.solve(ctmc.Chain(matrix, initial=start)).pi.tolist() for start in range(4)]
    assert limits == [[1, 0, 0, 0], [0.25, 0, 0.75, 0], [0, 0, 1, 0], [0, 0, 1, 0]]


def test_gamblers_ruin():
    m = queue(lambda n: 2 * (n > 0), lambda n: 3 * (n < 500), high=500, initial=490)
    assert ctmc.solve(m).marginal("n")[-1] == pytest.approx(
        (1.5**490 - 1) / (1.5**500 - 1), rel=1e-12
    )
