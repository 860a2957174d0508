import pickle
from fractions import Fraction

import numpy as np
import pytest
from gallery import retrial

import ctmc


def test_at_is_a_copy():
    m = retrial()
    other = m.at(lam=2)
    other.measure("extra", ctmc.mean(m["busy"]))
    assert ctmc.solve(other).measures["extra"] == pytest.approx(2)
    assert ctmc.solve(m).mean(m["busy"]) == pytest.approx(3)
    assert "extra" not in ctmc.solve(m).measures


def test_a_pickled_model_keeps_its_variables():
    m = retrial()
    before = ctmc.solve(m)
    after = ctmc.solve(pickle.loads(pickle.dumps(m)))
    assert after.measures == before.measures
    assert after.mean(m["orbit"]) == before.mean(m["orbit"])


def test_updates_are_simultaneous():
    m = ctmc.Model()
    a, b = m.variable("a", high=5, initial=1), m.variable("b", high=5, initial=4)
    m.rule("swap", rate=1, to={a: b, b: a})
    states = ctmc.build(m).states
    assert (states[a].tolist(), states["b"].tolist()) == ([1, 4], [4, 1])


def test_numpy_numbers_and_fractions_are_numbers():
    m = ctmc.Model()
    n = m.variable("n", high=np.int64(1))
    rate = m.parameter("rate", np.float32(0.5))
    m.rule("up", rate=np.float64(4) * rate, when=np.int64(1) > n, to={n: np.int64(1) + n})
    m.rule("down", rate=Fraction(2, 3) * ctmc.table(np.array([0, 9]), n), to={n: n - 1})
    assert ctmc.solve(m).pi == pytest.approx([0.75, 0.25])


def test_any_printable_name_stays_text():
    m = ctmc.Model('"); exit(1)')
    n = m.variable("__import__('os') %v1", high=1)
    m.rule("} define @whole", rate=m.parameter("lambda", 2), to={n: 1 - n})
    assert ctmc.solve(m).flow("} define @whole") == pytest.approx(2)


def test_probabilities_that_sum_to_one_leave_exactly_nothing():
    m = ctmc.Model()
    p, q = m.parameters(p=0.9, q=0.1)
    n = m.variable("n", high=1)
    m.rule("rest", rate=(1 - p - q) * (n + 1), to={n: 1})
    assert len(ctmc.build(m)) == len(ctmc.build(m.at(p=0.7, q=0.3))) == 1


def test_repr():
    m = retrial()
    assert "busy in 0..c" in repr(m)
    assert repr((m["busy"] == m["c"]) * 0.35 + ctmc.min(m["orbit"], 2)) == (
        "min(2, orbit) + 0.35*(busy == c)"
    )
