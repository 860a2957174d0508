"""A pool of servers, helped by one more server that takes vacations.

From Maltseva and Morozov, "Asymptotic analysis of the N-model with static priority". Customers
arrive at rate lam1 at a pool of N1 servers of rate mu1. The helper's vacations end at rate mu2, and
its services at rate mu12. When either ends and more than C customers wait, the helper takes one of
them with probability p.

Otherwise, in the paper's limit regime, it starts another vacation at once. Given lam2, it idles
instead, and leaves for a vacation at rate lam2; meanwhile an arrival that would take the queue
above C goes to it with probability p.
"""

import ctmc

VACATION, SERVING, IDLE = range(3)


def model(**parameters: float) -> ctmc.Model:
    """The limit regime, or the regime with an idle helper if `lam2` is given."""
    m = ctmc.Model("vacation_pool")
    lam1, mu1, mu2, mu12 = m.parameters(lam1=18.0, mu1=10.0, mu2=5.0, mu12=5.0)
    p = m.parameter("p", 0.1, low=0, high=1)
    N1 = m.parameter("N1", 2, low=1)
    C = m.parameter("C", 0, low=0)
    idles = "lam2" in parameters

    n = m.variable("n")  # customers in the pool, waiting or in service
    helper = m.variable("helper", high=IDLE if idles else SERVING)
    busy = ctmc.min(n, N1)
    waiting = n - busy

    offered = p * ((helper == IDLE) & (n + 1 - N1 > C))
    m.rule("arrive", rate=lam1 * (1 - offered), to={n: n + 1})
    m.rule("serve", rate=mu1 * busy, to={n: n - 1})

    freed = ctmc.table([mu2, mu12, 0], helper)
    takes = p * (waiting > C)
    m.rule("help", rate=freed * takes, to={n: n - 1, helper: SERVING})
    m.rule("rest", rate=freed * (1 - takes), to={helper: IDLE if idles else VACATION})
    if idles:
        lam2 = m.parameter("lam2", parameters["lam2"], low=0)
        m.rule("help", rate=lam1 * offered, to={helper: SERVING})
        m.rule("leave", rate=lam2, when=helper == IDLE, to={helper: VACATION})

    m.measure("queue", ctmc.mean(waiting))
    m.measure("busy", ctmc.mean(busy))
    m.measure("empty", ctmc.probability(n == 0))
    return m.at(**parameters)


def birth_death(**parameters: float) -> ctmc.Model:
    """The paper's own chain: the limit regime with mu12 = mu2, in one variable."""
    m = ctmc.Model("vacation_pool, birth-death")
    lam1, mu1, mu2 = m.parameters(lam1=18.0, mu1=10.0, mu2=5.0)
    p = m.parameter("p", 0.1, low=0, high=1)
    N1 = m.parameter("N1", 2, low=1)
    C = m.parameter("C", 0, low=0)

    n = m.variable("n")
    busy = ctmc.min(n, N1)
    m.rule("arrive", rate=lam1, to={n: n + 1})
    m.rule("serve", rate=mu1 * busy, to={n: n - 1})
    m.rule("help", rate=p * mu2, when=n > N1 + C, to={n: n - 1})

    m.measure("queue", ctmc.mean(n - busy))
    m.measure("busy", ctmc.mean(busy))
    m.measure("empty", ctmc.probability(n == 0))
    return m.at(**parameters)
