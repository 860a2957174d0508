"""A limit on the time that symbolic work may take. SymPy has none of its own."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_REPEAT_SECONDS = 0.2


class OutOfTime(BaseException):
    """Not an Exception, so that no handler inside a library swallows it."""


class Unsupported(Exception):
    """The model or the weight is outside what the prover can read, for the reason given."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Raise OutOfTime inside the block once the time is up, in whichever thread it runs."""
    thread = ctypes.c_ulong(threading.get_ident())
    done, lock = threading.Event(), threading.Lock()

    def interrupt() -> None:
        wait = seconds
        # An exception that lands in a finaliser is lost, so it is raised until it arrives.
        while not done.wait(wait):
            with lock:
                if not done.is_set():
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(OutOfTime))
            wait = _REPEAT_SECONDS

    threading.Thread(target=interrupt, daemon=True).start()
    try:
        yield
    finally:
        with lock:
            done.set()
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, None)
