"""Two servers and two classes, where the second server helps the first class before its own.

From Morozov, Maltseva and Steyaert, "Verification of the stability of a two-server queueing system
with static priority". The classes arrive as Poisson processes of rates lam1 and lam2. Server 1
serves class 1 (rate mu1). Server 2, when it is or becomes free, takes a waiting class-1 customer
(rate mu12) before any class-2 customer (rate mu2), and never preempts.
"""

import ctmc


def model(
    saturated: bool = False,
    service1: ctmc.PhaseType | None = None,
    service2: ctmc.PhaseType | None = None,
    service12: ctmc.PhaseType | None = None,
    **parameters: float,
) -> ctmc.Model:
    """The system. `saturated` keeps class 2 always waiting.

    A service time that is given takes the place of the exponential one, and of its rate.
    """
    m = ctmc.Model("n_model")
    lam1, lam2 = m.parameters(lam1=3.0, lam2=2.0)

    def duration(given: ctmc.PhaseType | None, name: str, rate: float) -> ctmc.PhaseType:
        return given or ctmc.PhaseType.exponential(rate=m.parameter(name, rate))

    waiting1 = m.variable("waiting1")
    first = m.service("first", duration(service1, "mu1", 2.0))
    own = m.service("own", duration(service2, "mu2", 5.0))
    helping = m.service("helping", duration(service12, "mu12", 3.0))
    class1 = m.arrivals("class1", ctmc.MAP.poisson(lam1))
    idle1, idle2 = first.busy == 0, own.busy + helping.busy == 0

    m.rule("enter", on=class1, when=idle1, start=first)
    m.rule("jump", on=class1, when=[~idle1, idle2], start=helping)
    m.rule("wait1", on=class1, when=[~idle1, ~idle2], to={waiting1: waiting1 + 1})
    m.rule("next1", on=first, when=waiting1 > 0, to={waiting1: waiting1 - 1}, start=first)
    for freed in (own, helping):
        m.rule("jump", on=freed, when=waiting1 > 0, to={waiting1: waiting1 - 1}, start=helping)

    m.measure("idle1", ctmc.probability(idle1))
    m.measure("jump", ctmc.flow("jump") / lam1)
    m.measure("mean1", ctmc.mean(waiting1 + first.busy))

    if saturated:
        # Server 2 is idle at the start only, so this rate does not matter in the long run.
        m.rule("begin", rate=1, when=idle2, start=own)
        for freed in (own, helping):
            m.rule("next2", on=freed, when=waiting1 == 0, start=own)
    else:
        waiting2 = m.variable("waiting2")
        m.rule("begin", rate=lam2, when=idle2, start=own)
        m.rule("wait2", rate=lam2, when=~idle2, to={waiting2: waiting2 + 1})
        for freed in (own, helping):
            turn = [waiting1 == 0, waiting2 > 0]
            m.rule("next2", on=freed, when=turn, to={waiting2: waiting2 - 1}, start=own)
        m.measure("waiting2", ctmc.mean(waiting2))
    return m.at(**parameters)
