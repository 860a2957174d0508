"""The BMAP/PH/c retrial queue.

As in Breuer, Dudin and Klimenok, "A retrial BMAP/PH/N system". Batches arrive at c servers. As
many customers as find a free server start at once, and the others join an orbit, from which each
retries at rate nu.
"""

from ctmc.models.self_service import ARRIVALS

import ctmc

SERVICE = ctmc.PhaseType.erlang(2, mean=1)


def model(
    arrivals: ctmc.MAP | ctmc.BMAP = ARRIVALS,
    service: ctmc.PhaseType = SERVICE,
    **parameters: float,
) -> ctmc.Model:
    """The queue. The service time is scaled so that each server is busy for the share `load`."""
    m = ctmc.Model("retrial")
    c = m.parameter("c", 5, low=1)
    load, nu = m.parameters(load=0.8, nu=0.5)

    orbit = m.variable("orbit")
    desk = m.service("desk", service.scaled(mean=load * c / arrivals.rate), servers=c)
    calls = m.arrivals("calls", arrivals)

    admitted = ctmc.min(calls.size, c - desk.busy)
    m.rule("arrive", on=calls, start={desk: admitted}, to={orbit: orbit + calls.size - admitted})
    m.rule("retry", rate=nu * orbit, when=desk.busy < c, to={orbit: orbit - 1}, start=desk)

    m.measure("mean_orbit", ctmc.mean(orbit))
    m.measure("mean_busy", ctmc.mean(desk.busy))
    m.measure("all_busy", ctmc.probability(desk.busy == c))
    return m.at(**parameters)
