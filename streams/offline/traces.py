"""The readings that a plot is drawn from, thinned as they come."""

from dataclasses import dataclass

from streams.engine.reports import Trace
from streams.model.arrays import Structs, concatenate

_MOST_EACH = 4000
_MOST_TOGETHER = 400_000
_FEWEST_EACH = 4


@dataclass
class _Thinned:
    """Every `stride`-th reading of one comparison, and its last."""

    last: Trace
    kept: Structs
    stride: int = 1
    seen: int = 0

    def add(self, trace: Trace, most: int) -> None:
        self.kept = concatenate([self.kept, trace.readings[-self.seen % self.stride :: self.stride].copy()])
        self.last = trace._replace(readings=trace.readings[-1:].copy())
        self.seen += len(trace.readings)
        self.thin(most)

    def thin(self, most: int) -> None:
        while len(self.kept) > most:
            self.kept = self.kept[::2].copy()
            self.stride *= 2

    def whole(self) -> Trace:
        is_last_kept = (self.seen - 1) % self.stride == 0
        return self.last._replace(readings=self.kept if is_last_kept else concatenate([self.kept, self.last.readings]))


class ThinnedTraces:
    def __init__(self) -> None:
        self._comparisons: dict[tuple[str, int, int], _Thinned] = {}
        self._most_each = _MOST_EACH

    def add(self, trace: Trace) -> None:
        if not len(trace.readings):
            return
        key = trace.run.experiment, trace.arm, trace.metric
        if key not in self._comparisons:
            self._comparisons[key] = _Thinned(trace, trace.readings[:0].copy())
            self._share_out()
        self._comparisons[key].add(trace, self._most_each)

    def traces(self) -> list[Trace]:
        """One for each comparison that has had an event."""
        return [each.whole() for each in self._comparisons.values()]

    def _share_out(self) -> None:
        if len(self._comparisons) * self._most_each > _MOST_TOGETHER and self._most_each > _FEWEST_EACH:
            self._most_each //= 2
            for each in self._comparisons.values():
                each.thin(self._most_each)
