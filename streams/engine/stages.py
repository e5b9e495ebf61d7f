"""All that happens to a shard's runs, as the shard sees it."""

from collections.abc import Callable

from streams.engine.log import Declared, DeclaredInVersion1, Unusable
from streams.engine.ordering.inbox import Arrived
from streams.engine.policy import Policy
from streams.engine.reports import Reject, Reports, Tallies
from streams.engine.runs.admission import Admission
from streams.engine.runs.registry import RunRegistry
from streams.engine.storage.rows import Rows
from streams.model.arrays import Ints, Structs, group_starts
from streams.model.definitions import decode_definition, read_definition

_MESSAGE_BYTES = 400


class Stages:
    def __init__(self, rows: Rows, policy: Policy, next_slot: int, tallies: Tallies) -> None:
        self._rows, self._policy = rows, policy
        self._registry = RunRegistry(rows, policy, next_slot)
        self._admission = Admission(self._registry, tallies)
        self._reports, self._estimates = Reports(), 0
        self.unwatched: list[str] = []

    @property
    def next_slot(self) -> int:
        return self._registry.next_slot

    @property
    def next_sweep(self) -> int:
        return self._registry.next_sweep

    @property
    def has_decided(self) -> bool:
        return bool(self._reports.decisions)

    @property
    def unreported_bytes(self) -> int:
        return (self._estimates + len(self._reports.rejects)) * _MESSAGE_BYTES

    def declare(self, arrived: Arrived, now: int) -> None:
        for index, offset in arrived.items[["label", "offset"]].tolist():
            match arrived.labels[index]:
                case Declared(_, record):
                    self._registry.apply(decode_definition(record), now)
                case DeclaredInVersion1(fields):
                    self._registry.apply(read_definition(fields, 1), now)
                case Unusable(reason, detail):
                    self._reports.rejects.append(Reject(reason, detail, *arrived.source, offset))

    def sweep(self, now: int) -> None:
        self._registry.sweep(now)

    def hold_all(self, loss: str) -> None:
        self._registry.hold_all(loss)

    def admit(self, batch: list[Arrived], now: int, horizon: int) -> dict[int, Structs]:
        return self._admission.admit(batch, now, horizon, self._reports.rejects)

    def count(self, lateness_us: int, events: Structs, ticks: Ints) -> None:
        starts = group_starts(events["slot"]).tolist()
        reported = len(self._reports.estimates)
        for start, end in zip(starts, [*starts[1:], len(events)], strict=True):
            # A run that has ended has already tallied the events that it left waiting.
            if run := self._registry.by_slot.get(events["slot"].item(start)):
                estimates = self._policy.estimates or run.settings.estimates
                run.count(events[start:end], ticks[start:end], self._rows, self._reports, estimates)
                self._registry.touch(run)
        self._estimates += sum(len(trace.readings) for trace in self._reports.estimates[reported:])

    def finish(self) -> None:
        """No more input will come."""

    def save(self, as_of: int | None, as_of_by_lateness: Callable[[int], int | None]) -> Reports:
        reports, self._reports, self._estimates = self._reports, Reports(), 0
        farewells, changed = self._registry.save()
        reports.statuses = farewells + [
            run.status(as_of_by_lateness(run.settings.lateness_us) if run.waiting else as_of) for run in changed
        ]
        return reports
