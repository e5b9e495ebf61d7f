"""Gives each arrived item to its run, or else tallies or rejects it. Nothing leaves here without a trace."""

from collections import defaultdict
from itertools import chain
from typing import NamedTuple

import numpy as np

from streams.engine.events import JOINING, Kind, make_events
from streams.engine.log import UNDATED, Label, Unusable
from streams.engine.ordering.inbox import Arrived
from streams.engine.reports import Reject, Tallies
from streams.engine.runs.fates import NO_UNIT, SET_ASIDE, Fate, Fates
from streams.engine.runs.registry import RunRegistry
from streams.engine.runs.run import Run, add
from streams.engine.segments import Segments
from streams.model.arrays import Flags, Ints, Structs, concatenate, grouping_order
from streams.model.time import DAY

# A record written this long after a step is no slow clock's: it is history that is being loaded.
_LONGEST_CLOCK_DOUBT_US = 30 * DAY
_UNREAD_KINDS = {Kind.ADVERSE: Kind.UNREAD, Kind.EXPOSURE: Kind.UNREAD_EXPOSURE, Kind.JOINED: Kind.UNREAD_JOINED}


class _Items(NamedTuple):
    """Those of many envelopes, end to end."""

    table: Structs
    labels: list[Label]
    label: Ints
    envelope: Ints
    is_home: Flags

    @classmethod
    def of(cls, batch: list[Arrived]) -> "_Items":
        table = concatenate([arrived.items for arrived in batch])
        envelope = np.arange(len(batch)).repeat([len(arrived.items) for arrived in batch])
        label = table["label"] + np.cumsum([0, *(len(arrived.labels) for arrived in batch)])[envelope]
        labels = list(chain.from_iterable(arrived.labels for arrived in batch))
        return cls(table, labels, label, envelope, np.array([arrived.is_home for arrived in batch])[envelope])


class Admission:
    def __init__(self, registry: RunRegistry, fates: Fates, tallies: Tallies) -> None:
        self._registry, self._fates, self._tallies = registry, fates, tallies

    def admit(self, batch: list[Arrived], now: int, horizon: int, rejects: list[Reject]) -> dict[int, Structs]:
        """The events that are to wait, by lateness. Records older than `horizon` are ignored."""
        items = _Items.of(batch)
        fates = self._fates.of(items.labels, np.bincount(items.label, minlength=len(items.labels)), now)
        routes = np.array([fate.route for fate in fates])[items.label]
        events = make_events(routes, items.table, now)
        is_joined = np.array([fate.is_joined for fate in fates])[items.label]
        is_ours = items.is_home | ~is_joined
        self._tally("read", "items", is_ours)

        waits = routes != SET_ASIDE
        lacks_unit = np.array([fate.needs_unit for fate in fates])[items.label] & (events["unit"] == 0)
        for kind, unread in _UNREAD_KINDS.items():
            events["kind"][lacks_unit & (events["kind"] == kind)] = unread
        is_rejected = np.array([fate.reject is not None for fate in fates])[items.label] | lacks_unit
        for row in (is_rejected & is_ours).nonzero()[0].tolist():
            fate = fates[items.label[row]]
            place = *batch[items.envelope[row]].source, items.table["offset"].item(row)
            rejects += self._reject(fate, fate.reject or NO_UNIT, place)
        for reason in {fate.ignored for fate in fates if fate.ignored}:
            self._tally("ignored", reason, is_ours & np.array([fate.ignored == reason for fate in fates])[items.label])

        is_too_old = waits & (items.table["stamp"] < horizon)
        self._tally("ignored", "before_start", is_too_old & is_joined & is_ours & ~is_rejected)
        for run, rows in self._by_run(events, is_too_old & ~is_joined & ~is_rejected):
            run.ignore("before_start", len(rows))
            self._registry.touch(run)
        waits &= ~is_too_old
        return self._by_lateness(events, items.table["stamp"], waits & ~is_joined, waits & is_joined, now)

    def _reject(self, fate: Fate, cause: Unusable, place: tuple[str, int, int]) -> list[Reject]:
        if fate.run is not None:
            add(fate.run.progress.rejected, cause.reason, 1)
            self._registry.touch(fate.run)
        if cause.is_echo:
            return []
        add(self._tallies.setdefault("rejected", {}), cause.reason, 1)
        return [Reject(cause.reason, cause.detail, *place)]

    def _by_lateness(
        self, events: Structs, stamps: Ints, is_own: Flags, is_joined: Flags, now: int
    ) -> dict[int, Structs]:
        rows_by_lateness = defaultdict(list)
        for run, rows in self._by_run(events, is_own):
            run.progress.waiting += len(rows)
            self._registry.note_arrival(run, now)
            rows_by_lateness[int(run.settings.lateness_us)].append(rows)
            if run.progress.enrolment:
                events["id"][rows], events["slot"][rows] = run.slot, JOINING
            elif run.settings.ramp or run.settings.start is not None:
                _note_stamps(run, events, rows, stamps[rows])
        if len(joined := is_joined.nonzero()[0]):
            events["id"][joined], events["slot"][joined] = events["slot"][joined], JOINING
            for lateness_us in self._fates.joining_latenesses():
                rows_by_lateness[lateness_us].append(joined)
        return {lateness_us: events.take(np.concatenate(rows)) for lateness_us, rows in rows_by_lateness.items()}

    def _by_run(self, events: Structs, flags: Flags) -> list[tuple[Run, Ints]]:
        (rows,) = flags.nonzero()
        slots = events["slot"].astype(np.int64)[rows]
        order = grouping_order(slots)
        rows = rows[order]
        return [(self._registry.by_slot[slot], rows[place]) for slot, place in Segments(slots[order])]

    def _tally(self, group: str, reason: str, flags: Flags) -> None:
        if count := int(np.count_nonzero(flags)):
            add(self._tallies.setdefault(group, {}), reason, count)


def _note_stamps(run: Run, events: Structs, rows: Ints, stamps: Ints) -> None:
    """When its record was written is all else that is known of when an event happened."""
    settings = run.settings
    if settings.start is not None:
        is_older = (events["time"][rows] == UNDATED) & (stamps >= 0) & (stamps < settings.start)
        events["time"][rows[is_older]] = stamps[is_older]
    if settings.ramp:
        starts = np.array([step.start for step in settings.ramp])
        phases = starts.searchsorted(stamps, "right")
        events["written_phase"][rows] = phases * (stamps - starts[phases - 1] <= _LONGEST_CLOCK_DOUBT_US)
