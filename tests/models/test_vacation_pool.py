import pytest
import sympy
from ctmc.models import vacation_pool

import ctmc

REFERENCE = [
    ({}, 5.946580453, 1.763740363),
    ({"C": 1}, 5.986707052, 1.767947434),
    ({"lam2": 0.5}, 3.865019996, 1.693643628),
    ({"lam2": 7}, 4.730854573, 1.72772665),
    ({"lam2": 1000}, 5.92754066, 1.763257004),
    ({"mu12": 2, "p": 0.6, "C": 2, "lam2": 7}, 3.51747677, 1.693210089),
]


@pytest.mark.parametrize(("parameters", "queue", "busy"), REFERENCE)
def test_reference_values(parameters, queue, busy):
    measures = ctmc.solve(vacation_pool.model(**parameters)).measures
    assert (measures["queue"], measures["busy"]) == pytest.approx((queue, busy), abs=1e-8)


def test_empty_is_the_papers_formula_5():
    rho1, rho2, rho3 = 18 / 10, 18 / 20, 18 / 20.5
    empty = 1 / (1 + rho1 + rho1 * rho2 / (1 - rho3))
    assert ctmc.solve(vacation_pool.model()).measures["empty"] == pytest.approx(empty, rel=1e-10)


def test_stability_ends_at_the_papers_condition_9():
    assert ctmc.solve(vacation_pool.model(lam1=20.4)).report.error <= 1e-10
    with pytest.raises(ctmc.UnstableError):
        ctmc.solve(vacation_pool.model(lam1=20.5))


def test_stability_derives_the_papers_condition_9():
    lam1, N1, mu1, p, mu2, mu12 = sympy.symbols("lam1 N1 mu1 p mu2 mu12")
    condition = ctmc.stability(vacation_pool.model()).condition
    assert condition.subs(mu12, mu2) == (lam1 < N1 * mu1 + p * mu2)
