"""Which of a run's events count. Each of the others is ignored under the first reason that applies."""

import struct

import numpy as np
from msgspec import Struct

from streams.engine.events import CONTROL, EXPOSURE, MIXER
from streams.engine.evidence.counted import Counted
from streams.engine.storage.rows import SEEN, Rows
from streams.engine.storage.seen import Seen
from streams.model.arrays import Flags, Hashes, Ints, Structs
from streams.model.settings import Settings
from streams.model.time import LONG_AGO, MINUTE

_MOST_AHEAD = MINUTE


class EventFilter(Struct, array_like=True):
    slot: int
    ignored: dict[str, int] = {}
    late: int = 0
    without_unit: int = 0
    latest_moment: int = LONG_AGO
    latest_phase: int = 0

    def ignore(self, reason: str, count: int) -> None:
        if count:
            self.ignored[reason] = self.ignored.get(reason, 0) + count

    def pass_through(self, events: Structs, ticks: Ints, settings: Settings, rows: Rows) -> Counted:
        time, arrival, metric = events["time"], events["arrival"], events["metric"]
        moment = np.where(time > arrival + _MOST_AHEAD, arrival, time)
        counts = np.ones(len(events), bool)
        if settings.start is not None:
            # A baseline allows no events before its start, so a wrong date must not smuggle one in.
            self._drop(counts, "before_start", (moment if settings.baseline else time) < settings.start)
        if settings.until is not None:
            self._drop(counts, "ended", time > settings.until)

        ids, units = self._seen(rows)
        self._drop_repeats(counts, "duplicate", ids, events["id"], events["id"] != 0)
        once_per_unit = (metric == EXPOSURE) | (settings.count == "units")
        # The arm is left out on purpose: a unit that a ramp moves to the treatment must not count again there.
        keys = events["unit"] ^ metric.astype(np.uint64) * MIXER
        self._drop_repeats(counts, "repeat", units, keys, once_per_unit & (events["unit"] != 0))

        phase = self._phases(counts, events, moment, settings)
        counted = Counted(ticks, time, moment, phase, events["arm"], metric)
        if not counts.all():
            counted = counted.where(counts)
        if settings.count == "units":
            self.without_unit += int(np.count_nonzero(counts & (events["unit"] == 0) & (metric != EXPOSURE)))
        self._note_late(counted.moment)
        return counted

    def forget(self, rows: Rows) -> None:
        for seen in self._seen(rows):
            seen.forget()

    def _seen(self, rows: Rows) -> tuple[Seen, Seen]:
        prefix = SEEN + struct.pack(">I", self.slot)
        return Seen(rows, prefix + b"i"), Seen(rows, prefix + b"u")

    def _drop(self, counts: Flags, reason: str, applies: Flags) -> None:
        self.ignore(reason, int(np.count_nonzero(counts & applies)))
        counts &= ~applies

    def _drop_repeats(self, counts: Flags, reason: str, seen: Seen, keys: Hashes, has_key: Flags) -> None:
        candidates = (counts & has_key).nonzero()[0]
        if len(candidates):
            repeats = candidates[seen.repeats(keys[candidates])]
            self.ignore(reason, len(repeats))
            counts[repeats] = False

    def _phases(self, counts: Flags, events: Structs, moment: Ints, settings: Settings) -> Ints:
        phase = np.zeros(len(events), np.int64)
        if not settings.ramp and all(settings.weights_in(0)):
            return phase
        edges = np.array([LONG_AGO, *(step.start for step in settings.ramp), -LONG_AGO])
        phase = edges.searchsorted(moment, "right") - 1
        self._drop(
            counts, "settling", np.minimum(moment - edges[phase], edges[phase + 1] - moment) < settings.settle_us
        )
        self._drop(counts, "unweighted", ~_compared_arms(settings)[phase, events["arm"]])
        reached = np.maximum(np.maximum.accumulate(phase * counts), self.latest_phase)
        self._drop(counts, "closed_phase", (phase < reached) & (events["arrival"] >= edges[phase + 1]))
        self.latest_phase = int(reached[-1])
        return phase

    def _note_late(self, moments: Ints) -> None:
        if len(moments):
            latest = np.maximum(np.maximum.accumulate(moments), self.latest_moment)
            self.late += int(np.count_nonzero(moments < latest))
            self.latest_moment = int(latest[-1])


def _compared_arms(settings: Settings) -> Flags:
    """By phase and arm: whether the arm has traffic, and so has some arm that it is compared with."""
    weighted = np.array([settings.weights_in(phase) for phase in range(len(settings.ramp) + 1)]) > 0
    if settings.control is None:
        return weighted
    return np.asarray(weighted & weighted[:, [CONTROL]] & (weighted.sum(axis=1, keepdims=True) > 1))
