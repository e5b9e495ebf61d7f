"""The state that a shard's runs share."""

from collections.abc import Collection

import msgspec

from streams.engine.runs import version_1
from streams.engine.runs.cohorts import ClosedCohorts, Disused
from streams.engine.runs.joining import JoinedFeed
from streams.engine.runs.run import Run
from streams.engine.storage.hash_index import HashIndex
from streams.engine.storage.rows import ENROLMENTS, IDS, SHARED, UNITS, Rows


class Shared(msgspec.Struct, omit_defaults=True):
    joined: dict[int, JoinedFeed] = {}
    """By lateness."""
    metric_names: list[str | None] = []
    """Those that joined events have given. Each waits with its name's number."""
    disused_cohorts: list[Disused] = []
    unwatched: list[str] = []
    """The latest undeclared experiments whose events were ignored."""
    forgotten_run: int = 0
    """The greatest number of any undeclared run that has been forgotten."""


class Stores:
    def __init__(self, rows: Rows, runs: Collection[Run]) -> None:
        self._rows = rows
        self._saved = rows.get(SHARED) or msgspec.msgpack.encode(Shared())
        self.shared = msgspec.msgpack.decode(self._saved, type=Shared)
        owners = {owner for run in runs for owner in (run.slot, run.progress.period.owner)}
        self.ids = HashIndex(rows, IDS, "u1", owners, version_1.seen_rows(rows, b"i"))
        self.units = HashIndex(rows, UNITS, "<u4", owners, version_1.seen_rows(rows, b"u"))
        self.enrolments = HashIndex(rows, ENROLMENTS, "<u4", owners, {})
        self.cohorts = ClosedCohorts(rows, self.shared.disused_cohorts)

    def forget(self, run: Run) -> None:
        for index in self.ids, self.units, self.enrolments:
            index.drop(run.slot)
        self.units.drop(run.progress.period.owner)
        if enrolment := run.progress.enrolment:
            self.cohorts.discard(run.slot, enrolment.first_cohort, enrolment.next_cohort)

    def save(self) -> None:
        for store in self.ids, self.units, self.enrolments, self.cohorts:
            store.save()
        row = msgspec.msgpack.encode(self.shared)
        if row != self._saved:
            self._rows.put(SHARED, row)
            self._saved = row
