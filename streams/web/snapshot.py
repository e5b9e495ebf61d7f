"""Every status at one moment, shared by all the requests that need them all."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from streams import wallclock
from streams.experiments.view import StatusView

Result = TypeVar("Result")

_UNCHANGED_FOR_S = 1
"""Time and heartbeats change statuses too, so even the snapshot of an unchanged view gets old."""

_REST_PER_WORK = 8
"""A snapshot is kept this many times as long as it took, so that readers leave most of a core to counting."""

_LONGEST_REST_S = 10


class Snapshot:
    def __init__(self, view: StatusView) -> None:
        self.view = view
        self.now = wallclock.now()
        self._version = view.version
        self._taken_s = time.monotonic()
        self._work_s = 0.0
        self._derived: dict[Callable[[Snapshot], Any], Any] = {}
        with self._working():
            self.statuses = list(view.statuses(self.now).values())
            """In the order of their names."""

    def stands_for(self, view: StatusView) -> bool:
        age_s = time.monotonic() - self._taken_s
        is_unchanged = view is self.view and view.version == self._version and age_s < _UNCHANGED_FOR_S
        return is_unchanged or age_s < self._work_s + min(_REST_PER_WORK * self._work_s, _LONGEST_REST_S)

    def derived(self, derive: Callable[["Snapshot"], Result]) -> Result:
        """What `derive` makes of this snapshot, which it is asked for only once."""
        if derive not in self._derived:
            with self._working():
                self._derived[derive] = derive(self)
        result: Result = self._derived[derive]
        return result

    @contextmanager
    def _working(self) -> Iterator[None]:
        """By the wall clock, because a machine that is short of CPU needs the longest rests."""
        began_s, before_s = time.monotonic(), self._work_s
        yield
        self._work_s = before_s + time.monotonic() - began_s
