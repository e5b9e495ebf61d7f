"""What a process and its children use, together."""

import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

import psutil

_SAMPLE_EVERY_S = 0.25


class Meter:
    """Memory is the proportional set size, so a page that forked processes share counts once."""

    def __init__(self, pid: int) -> None:
        self.peak_mb = 0.0
        self._root = psutil.Process(pid)
        self._started = time.monotonic()
        self._cpu_s: dict[int, float] = {}
        self._done = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._keep_sampling, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()

    def seconds(self) -> float:
        return time.monotonic() - self._started

    def cpu_s(self) -> float:
        """Of a process that has ended, as it was at the last sample."""
        self._sample()
        return sum(self._cpu_s.copy().values())

    def _keep_sampling(self) -> None:
        while not self._done.wait(_SAMPLE_EVERY_S):
            self._sample()

    def _sample(self) -> None:
        total_kb = 0
        with suppress(psutil.Error, OSError, IndexError):
            for process in self._root, *self._root.children(recursive=True):
                self._cpu_s[process.pid] = sum(process.cpu_times()[:2])
                total_kb += int(Path(f"/proc/{process.pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0])
        self.peak_mb = max(self.peak_mb, total_kb / 1024)
