"""Child processes that cannot outlive this one."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

# Waits for its standard input to close, which happens however its parent dies, and then ends the child.
_MINDER = """
import contextlib, os, signal, sys
sys.stdin.read()
with contextlib.suppress(ProcessLookupError):
    os.kill(int(sys.argv[1]), signal.SIGKILL)
"""


@contextmanager
def child(command: Sequence[str], log_file: Path, grace_s: float) -> Iterator["subprocess.Popen[bytes]"]:
    """It gets a session of its own, so that Ctrl-C reaches us first and children end in the order that we choose."""
    with log_file.open("wb") as output:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
        )
    minder = subprocess.Popen(
        [sys.executable, "-IS", "-c", _MINDER, str(process.pid)], stdin=subprocess.PIPE, start_new_session=True
    )
    try:
        yield process
    finally:
        try:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(grace_s)
        finally:
            process.kill()
            minder.kill()
            process.wait()
            minder.communicate()
