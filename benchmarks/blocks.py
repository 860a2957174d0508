"""Infinite level-dependent chains: ctmc beside LINE, and a chain with very large blocks.

    python -m benchmarks.blocks

The queue is the catalogue's MAP/Erlang-2/c retrial queue at load 0.8, with retrial rate 0.5.
"""

import math
import sys
from collections.abc import Callable
from functools import partial

from benchmarks.timing import measure

TARGET_RATIO = 50
# LINE cuts the orbit for about this accuracy.
AGREEMENT = 1e-5
SERVERS = (5, 15)


def _warm_up() -> None:
    """Loads the kernels from their cache. The timed model is still compiled on the clock."""
    import ctmc

    m = ctmc.Model()
    n = m.variable("n")
    m.rule("arrive", rate=1, to={n: n + 1})
    m.rule("serve", rate=n, to={n: n - 1})
    for method in ("aqtmc", "direct", "gmres"):
        ctmc.solve(m, method)


def retrial_with_ctmc(servers: int) -> Callable[[], float]:
    from ctmc.models import retrial

    import ctmc

    _warm_up()
    return lambda: ctmc.solve(retrial.model(c=servers)).measures["mean_orbit"]


def retrial_with_line(servers: int) -> Callable[[], float]:
    from ctmc.models.retrial import ARRIVALS, SERVICE
    from line_solver.api.qsys.retrial import qsys_bmapphnn_retrial

    service = SERVICE.scaled(mean=0.8 * servers / ARRIVALS.rate)
    job = partial(
        qsys_bmapphnn_retrial,
        {"D0": ARRIVALS.D0, "D1": ARRIVALS.D1},
        {"beta": service.alpha, "S": service.S},
        servers,
        {"alpha": 0.5, "gamma": 0, "p": 0, "R": servers - 1},
    )
    return lambda: float(job().L_orbit)


def large_self_service() -> Callable[[], float]:
    from ctmc.models import self_service

    import ctmc

    _warm_up()
    return lambda: ctmc.solve(self_service.model(N=20, M=20)).measures["throughput"]


def main() -> int:
    print("| model | ctmc | LINE | ctmc s | LINE s | times faster | ctmc MB | LINE MB |")
    print("| --- " * 8 + "|")
    ratio = 0.0
    for servers in SERVERS:
        ours = measure(partial(retrial_with_ctmc, servers))
        theirs = measure(partial(retrial_with_line, servers))
        if not (ours and theirs and math.isclose(ours.value, theirs.value, rel_tol=AGREEMENT)):
            print(f"c={servers}: a run failed, or they disagree: {ours}, {theirs}", file=sys.stderr)
            return 1
        ratio = theirs.seconds / ours.seconds
        print(
            f"| retrial c={servers} | {ours.value:.10g} | {theirs.value:.10g} | {ours.seconds:.1f} "
            f"| {theirs.seconds:.1f} | {ratio:.0f} | {ours.megabytes:,.0f} "
            f"| {theirs.megabytes:,.0f} |",
            flush=True,
        )
    large = measure(large_self_service)
    if large is None:
        return 1
    print(
        f"| self_service N=20, M=20 | {large.value:.10g} | | {large.seconds:.1f} | | "
        f"| {large.megabytes:,.0f} | |"
    )
    return 0 if ratio >= TARGET_RATIO else 1


if __name__ == "__main__":
    sys.exit(main())
