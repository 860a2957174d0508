import pytest
import sympy
from ctmc.models import n_model

import ctmc

REFERENCE = [
    ({"saturated": True, "lam1": 1, "mu12": 5}, [12 / 19, 0.2631578947, 0.4298245614]),
    ({"saturated": True}, [0.2322962573, 0.4881975048, 1.767066697]),
    ({}, [0.2444154149, 0.4962769432, 1.689692537, 9.089823382]),
]


@pytest.mark.parametrize(("parameters", "values"), REFERENCE)
def test_reference_values(parameters, values):
    measures = ctmc.solve(n_model.model(**parameters)).measures
    assert list(measures.values()) == pytest.approx(values, abs=1e-8)


def test_the_stability_boundary():
    verdict = ctmc.stability(n_model.model())
    assert verdict.stable is True
    assert verdict.condition.lhs == sympy.Symbol("lam2")
    assert float(verdict.condition.rhs) == pytest.approx(2.559012476, abs=1e-9)
    assert ctmc.stability(n_model.model(lam2=2.5590124)).stable is True
    with pytest.raises(ctmc.UnstableError, match="lam2 < 2.55901247"):
        ctmc.solve(n_model.model(lam2=2.5590125))
    assert ctmc.stability(n_model.model(lam1=5.5)).stable is False


def test_phase_type_services_meet_the_papers_identity_8_and_criterion_17():
    services = {
        "service1": ctmc.PhaseType.erlang(2, mean=1 / 2),
        "service2": ctmc.PhaseType.fit(mean=1 / 5, scv=3),
        "service12": ctmc.PhaseType.erlang(3, mean=1 / 3),
    }
    saturated = ctmc.solve(n_model.model(saturated=True, **services)).measures
    assert saturated["jump"] == pytest.approx(1 - (1 - saturated["idle1"]) / (3 / 2))
    boundary = 5 * (1 - (3 - 2 * (1 - saturated["idle1"])) / 3)
    assert ctmc.stability(n_model.model(**services)).drift == pytest.approx(2 - boundary)
    light = ctmc.solve(n_model.model(lam2=1, **services)).measures
    assert light["jump"] == pytest.approx(1 - (1 - light["idle1"]) / (3 / 2))
    assert light["idle1"] > saturated["idle1"]
