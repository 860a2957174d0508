"""Arrivals, services and environments, against closed forms and generators assembled with kron."""

import math
import pickle

import numpy as np
import pytest
from gallery import ph_queue
from scipy import stats

import ctmc
from ctmc import BMAP, MAP, MMAP, PhaseType, kron, kron_sum

BURSTY = MAP([[-6.5, 0.5], [0.1, -1.1]], [[5.8, 0.2], [0.05, 0.95]])
MIXED = PhaseType([0.3, 0.7], [[-9, 2], [1, -4]])


def test_the_blocks_of_a_map_ph_1_queue_are_the_kronecker_blocks():
    D0, D1, eye = BURSTY.D0, BURSTY.D1, np.eye(2)
    # A level's phases are in lexicographic order of the counts: idle, then phase 1, then phase 0.
    alpha, S = MIXED.alpha[::-1], MIXED.S[::-1, ::-1]
    exits = -S.sum(axis=1, keepdims=True)
    chain = ctmc.LevelChain.from_model(ph_queue(BURSTY, MIXED))
    for level in (2, 3, 50, 10**6):
        expected = kron(exits, alpha, eye), kron_sum(S, D0), kron(eye, D1)
        for jump, block in enumerate(expected, -1):
            assert chain.block(level, level + jump).toarray() == pytest.approx(block.toarray())
    empty = np.block(
        [[D0, kron(alpha, D1).toarray()], [kron(exits, eye).toarray(), kron_sum(S, D0).toarray()]]
    )
    assert chain.block(0, 0).toarray() == pytest.approx(empty)
    assert chain.phases(0)["calls.phase"].tolist() == [0, 1] * 3


def test_the_generator_of_a_retrial_queue_in_an_environment_is_the_kronecker_one():
    weather, speeds, c, cut = np.array([[-1, 1], [2, -2]]), np.diag([1, 3]), 3, 6
    m = ctmc.Model()
    orbit = m.variable("orbit")
    sky = m.environment("sky", weather)
    desk = m.service(
        "desk", PhaseType.exponential(rate=2), servers=c, speed=ctmc.table([1, 3], sky)
    )
    calls = m.arrivals("calls", BURSTY)
    m.rule("admit", on=calls, when=desk.busy < c, start=desk)
    m.rule("block", on=calls, when=desk.busy == c, probability=0.75, to={orbit: orbit + 1})
    m.rule("retry", rate=orbit / 2, when=desk.busy < c, to={orbit: orbit - 1}, start=desk)
    chain = ctmc.build(m, truncate={"orbit": cut})
    order = np.lexsort([chain.states[name] for name in reversed(list(chain.states))])

    levels, servers, two = np.eye(cut + 1), np.eye(c + 1), np.eye(2)
    start, full = np.eye(c + 1, k=1), np.diag(np.arange(c + 1) == c)
    rates = (
        kron_sum(0 * levels, weather, 0 * servers, BURSTY.D0)
        + kron(levels, two, start + 0.25 * full, BURSTY.D1)
        + kron(np.eye(cut + 1, k=1), two, 0.75 * full, BURSTY.D1)
        + kron(np.diag(np.arange(1, cut + 1) / 2, -1), two, start, two)
        + kron(levels, speeds, np.diag(2 * np.arange(1, c + 1), -1), two)
    )
    expected = ctmc.Chain(rates, repair=True).generator.toarray()
    assert chain.generator[order][:, order].toarray() == pytest.approx(expected)


def test_erlang_loss_is_insensitive_and_servers_are_counted_by_phase():
    m = ctmc.Model()
    c = m.parameter("c", 3)
    calls = m.arrivals("calls", MAP.poisson(5))
    desk = m.service("desk", MIXED.scaled(mean=2), servers=c)
    m.rule("admit", on=calls, when=desk.busy < c, start=desk)
    m.rule("lose", on=calls, when=desk.busy == c)
    solution = ctmc.solve(pickle.loads(pickle.dumps(m)).at(c=12))
    assert len(solution.chain) == math.comb(14, 2)
    blocking = stats.poisson.pmf(12, 10) / stats.poisson.cdf(12, 10)
    assert solution.flow("lose") / 5 == pytest.approx(blocking)
    assert solution.marginal(desk.busy)[12] == pytest.approx(blocking)


def test_an_event_happens_whether_or_not_a_rule_takes_it():
    m = ctmc.Model()
    calls, desk = m.arrivals("calls", BURSTY), m.service("desk", MIXED)
    m.rule("begin", rate=1, when=desk.busy == 0, start=desk)
    m.rule("some", on=calls, when=calls.phase == 0, probability=0.1)
    solution = ctmc.solve(m)
    assert solution.marginal(calls.phase) == pytest.approx(BURSTY.stationary)
    assert solution.flow("begin") == pytest.approx(1 / (1 + MIXED.mean))


@pytest.mark.parametrize("duration", [MIXED, PhaseType.erlang(2, mean=0.3)])
def test_batches_start_together_in_an_infinite_server(duration):
    m = ctmc.Model()
    calls = m.arrivals("calls", BMAP([[[-3]], [[2]], [[0]], [[1]]]))
    desk = m.service("desk", duration, servers=None)
    m.rule("admit", on=calls, start={desk: calls.size})
    assert ctmc.solve(m).mean(desk.busy) == pytest.approx(5 * duration.mean)


def test_marks():
    m = ctmc.Model()
    calls = m.arrivals("calls", MMAP(BURSTY.D0, {"a": BURSTY.D1 / 4, "b": BURSTY.D1 * 3 / 4}))
    m.rule("a", on=calls["a"], probability=0.5)
    m.rule("any", on=m["calls"], probability=0.5)
    solution = ctmc.solve(m)
    assert (solution.flow("a"), solution.flow("any")) == pytest.approx((4 / 17, 16 / 17))


def test_processor_sharing_by_speed():
    m = ctmc.Model()
    n = m.variable("n", high=25)
    desk = m.service("desk", MIXED.scaled(mean=0.5), servers=25, speed=1 / n)
    m.rule("arrive", rate=1, when=n < 25, to={n: n + 1}, start=desk)
    m.rule("leave", on=desk, to={n: n - 1})
    assert ctmc.solve(m).marginal(n)[:4] == pytest.approx(0.5 ** np.arange(1, 5))


def test_probabilities_that_sum_to_one_leave_no_stray_move():
    m = ctmc.Model()
    n, desk = m.variable("n", high=1), m.service("desk", MIXED)
    m.rule("begin", rate=1, when=n == 0, to={n: 1}, start=desk)
    for chance in (0.1, 0.2, 0.7):
        m.rule("end", on=desk, when=n == 1, probability=chance * n, to={n: 0})
    assert len(ctmc.build(m)) == 3


def test_entries_that_are_parameters_are_checked_at_each_value():
    m = ctmc.Model()
    a, b = m.parameters(a=1.0, b=1.0)
    sky = m.environment("sky", [[-a, a], [2, -2]])
    m.arrivals("calls", MAP([[-a]], [[b]]))
    assert ctmc.solve(m.at(a=6, b=6)).mean(sky) == pytest.approx(0.75)
    with pytest.raises(ctmc.ModelError, match="'calls'.*Row 0"):
        m.at(b=2)
    with pytest.raises(ctmc.ModelError, match="'sky'.*row 0, column 1"):
        m.at(a=-1, b=-1)


def overfull(m, calls, desk):
    m.rule("admit", on=calls, start=desk)


def twice_taken(m, calls, desk):
    m.rule("one", on=calls, probability=0.6)
    m.rule("two", on=calls, when=desk.busy == 0, probability=0.6)


SLIPS = [
    (overfull, r"'admit'.*state.*when=desk.busy < 2"),
    (twice_taken, r"state.*'one', 'two'\) sum to more than 1"),
    (lambda m, calls, desk: m.rule("r"), "either rate= or on="),
    (lambda m, calls, desk: m.rule("r", rate=1, on=calls), "either rate= or on="),
    (lambda m, calls, desk: m.rule("r", rate=1, probability=0.5), "goes with on="),
    (lambda m, calls, desk: m.rule("r", on=BURSTY), "what m.arrivals"),
    (lambda m, calls, desk: m.rule("r", on=desk, start=calls), "what m.service"),
    (lambda m, calls, desk: m.rule("r", on=calls["a"]), "no mark"),
    (lambda m, calls, desk: m.rule("r", rate=calls.size), "only in a rule that takes"),
    (lambda m, calls, desk: m.rule("r", on=ctmc.Model().arrivals("x", BURSTY)), "another model"),
    (lambda m, calls, desk: m.arrivals("desk", BURSTY), "already"),
    (lambda m, calls, desk: m.arrivals("more", 3.0), "MAP.poisson"),
    (lambda m, calls, desk: m.service("more", 3.0), "PhaseType.exponential"),
    (lambda m, calls, desk: m.service("more", stats.pareto(3)), "PhaseType.fit"),
    (lambda m, calls, desk: MAP.poisson(desk.busy), "speed="),
    (lambda m, calls, desk: m.environment("sky", [[-1, 2], [1, -1]]), "'sky'.*Row 0"),
]


@pytest.mark.parametrize(("slip", "mend"), SLIPS)
def test_slips(slip, mend):
    def declare_and_solve():
        m = ctmc.Model()
        slip(m, m.arrivals("calls", BURSTY), m.service("desk", MIXED, servers=2))
        ctmc.solve(m)

    with pytest.raises(ctmc.ModelError, match=mend):
        declare_and_solve()
