"""Shares a state directory among the workers of one machine."""

import fcntl
from itertools import count
from pathlib import Path
from typing import IO

from streams.errors import InputError

_held_locks: list[IO[str]] = []


def claim_folder(state_dir: Path, name: str) -> Path:
    """The first folder that no other worker has. It is this process's for as long as the process lives."""
    try:
        return next(filter(_try_to_lock, (state_dir / name / str(number) for number in count())))
    except OSError as error:
        raise InputError(f"cannot use the state directory {state_dir}: {error.strerror}") from None


def _try_to_lock(folder: Path) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    lock = (folder / "lock").open("w")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        return False
    _held_locks.append(lock)
    return True
