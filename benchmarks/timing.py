"""Runs one contestant in a process of its own, so that its time and peak memory are its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection

# Called off the clock, to import and warm up. What it returns is timed, and gives the answer.
Contestant = Callable[[], Callable[[], float]]

_WARM_UP_SECONDS = 300


@dataclass(frozen=True)
class Run:
    value: float
    seconds: float
    megabytes: float


def measure(contestant: Contestant, timeout: float | None = None) -> Run | None:
    """The contestant's run, or None if it fails or takes more than `timeout` seconds."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_run, args=(contestant, theirs))
    process.start()
    theirs.close()
    try:
        if not (ours.poll(_WARM_UP_SECONDS) and ours.recv() and ours.poll(timeout)):
            return None
        run: Run = ours.recv()
        return run
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def _run(contestant: Contestant, pipe: Connection) -> None:
    job = contestant()
    pipe.send("ready")
    started = time.perf_counter()
    value = job()
    seconds = time.perf_counter() - started
    unit = 1 if sys.platform == "darwin" else 1024
    pipe.send(Run(value, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6))
