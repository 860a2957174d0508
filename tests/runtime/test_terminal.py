import os
import select
import signal
import subprocess
import sys

import pytest

pty = pytest.importorskip("pty")


def test_long_work_shows_progress_and_stops_cleanly_on_ctrl_c():
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [sys.executable, "-m", "ctmc", "solve", "kanban", "-p", "t=6"],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
        # A shell makes its background jobs ignore Ctrl-C, and a child would inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    shown = b""
    try:
        while b"Exploring kanban" not in shown:
            assert select.select([ours], [], [], 120)[0], shown
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        out, _ = process.communicate(timeout=60)
        while select.select([ours], [], [], 0)[0]:
            shown += os.read(ours, 4096)
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)
    assert (process.returncode, out) == (130, b"")
    assert b"Traceback" not in shown
    assert b"\x1b[?25h" in shown, "the cursor was left hidden"
