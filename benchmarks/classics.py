"""Classical models with a product form, all with symbolic rates. The tests use them too."""

from collections.abc import Callable

from ctmc.models import environment_loss, jackson, vacation_pool

import ctmc


def mmc() -> ctmc.Model:
    m = ctmc.Model("M/M/c")
    lam, mu, c = m.parameters(lam=2.0, mu=1.0, c=3)
    n = m.variable("n")
    m.rule("arrive", rate=lam, to={n: n + 1})
    m.rule("serve", rate=mu * ctmc.min(n, c), to={n: n - 1})
    return m


def loss(finite_source: bool = False) -> ctmc.Model:
    m = ctmc.Model("Engset" if finite_source else "Erlang loss")
    lam, mu, c = m.parameters(lam=2.0, mu=1.0, c=3)
    n = m.variable("n", high=c)
    sources = m.parameter("N", 7) - n if finite_source else 1
    m.rule("arrive", rate=lam * sources, when=n < c, to={n: n + 1})
    m.rule("serve", rate=mu * n, to={n: n - 1})
    return m


def loss_network() -> ctmc.Model:
    """Three kinds of call on two links. The second kind takes two circuits, on both links."""
    m = ctmc.Model("multi-rate loss network")
    C1, C2 = m.parameters(C1=5, C2=7)
    a, b, c = calls = [m.variable(name) for name in "abc"]
    for i, n in enumerate(calls):
        lam, mu = m.parameter(f"lam{i}", 1.0 + i), m.parameter(f"mu{i}", 2.0)
        first, second = a + 2 * b + (1, 2, 0)[i], 2 * b + 3 * c + (0, 2, 3)[i]
        m.rule(f"admit{i}", rate=lam, when=[first <= C1, second <= C2], to={n: n + 1})
        m.rule(f"end{i}", rate=mu * n, to={n: n - 1})
    return m


def gordon_newell() -> ctmc.Model:
    m = ctmc.Model("Gordon-Newell")
    N, c, p, think, mu1, mu2 = m.parameters(N=5, c=2, p=0.3, think=0.5, mu1=2.0, mu2=3.0)
    users = m.variable("users", high=N, initial=N)
    cpu, disk = m.variable("cpu", high=N), m.variable("disk", high=N)
    working = mu1 * ctmc.min(cpu, c)
    m.rule("submit", rate=think * users, to={users: users - 1, cpu: cpu + 1})
    m.rule("read", rate=working * p, to={cpu: cpu - 1, disk: disk + 1})
    m.rule("reply", rate=working * (1 - p), to={cpu: cpu - 1, users: users + 1})
    m.rule("resume", rate=mu2, when=disk > 0, to={disk: disk - 1, cpu: cpu + 1})
    return m


def processor_sharing() -> ctmc.Model:
    m = ctmc.Model("multi-class processor sharing")
    classes = [m.variable(f"n{i}") for i in range(3)]
    for i, n in enumerate(classes):
        lam, mu = m.parameter(f"lam{i}", 0.1), m.parameter(f"mu{i}", 1.0 + i)
        m.rule(f"arrive{i}", rate=lam, to={n: n + 1})
        m.rule(f"serve{i}", rate=mu * n / sum(classes), when=n > 0, to={n: n - 1})
    return m


def reactions() -> ctmc.Model:
    """A + B -> C -> 2A -> A + B, which is not reversible, and 0 <-> A."""
    m = ctmc.Model("complex-balanced reactions")
    k1, k2, k3, k4, k5 = m.parameters(k1=2.0, k2=3.0, k3=1.0, k4=0.5, k5=2.0)
    A, B, C = (m.variable(name) for name in "ABC")
    m.rule("bind", rate=k1 * A * B, to={A: A - 1, B: B - 1, C: C + 1})
    m.rule("split", rate=k2 * C, to={C: C - 1, A: A + 2})
    m.rule("convert", rate=k3 * A * (A - 1), to={A: A - 1, B: B + 1})
    m.rule("supply", rate=k4, to={A: A + 1})
    m.rule("decay", rate=k5 * A, to={A: A - 1})
    return m


CLASSICS: dict[str, Callable[[], ctmc.Model]] = {
    "M/M/c": mmc,
    "Erlang loss": loss,
    "Engset loss": lambda: loss(finite_source=True),
    "multi-rate loss network": loss_network,
    "open Jackson with feedback": jackson.model,
    "Gordon-Newell": gordon_newell,
    "multi-class processor sharing": processor_sharing,
    "complex-balanced reactions": reactions,
    "vacation_pool, birth-death": vacation_pool.birth_death,
    "environment_loss": environment_loss.model,
}
