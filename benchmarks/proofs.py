"""The time to find and prove the product form of each classical model, each in a fresh process.

    python -m benchmarks.proofs

No peer does this, so the times stand alone.
"""

import sys
from collections.abc import Callable
from functools import partial

import ctmc
from benchmarks.classics import CLASSICS
from benchmarks.timing import measure

TARGET_SECONDS = 5


def proving(name: str) -> Callable[[], float]:
    return lambda: float(ctmc.product_form(CLASSICS[name]()).verdict == "proved")


def main() -> int:
    print("| model | seconds |\n| --- | --- |")
    met = True
    for name in CLASSICS:
        run = measure(partial(proving, name))
        if run is None or not run.value:
            print(f"{name} was not proved", file=sys.stderr)
            return 1
        met &= run.seconds < TARGET_SECONDS
        print(f"| {name} | {run.seconds:.1f} |", flush=True)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
