"""Drives one shard in memory. Everything that is added arrives in a single cut."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from streams.config.file import Config
from streams.engine.log import ITEM, Cut, Declared, Entry, Envelope, Label, Watermarks
from streams.engine.policy import Policy
from streams.engine.reports import Reject, Status, Trace
from streams.engine.shard import Shard
from streams.engine.storage.rows import MemoryStore
from streams.model import limits
from streams.model.definitions import Definition, encode_definition
from streams.model.messages import Heartbeat
from streams.model.time import DAY, Time
from streams.output import rendering
from streams.output.figures import Json

_DEFINITIONS = "definitions of experiments"  # no topic can have this name
_LONGEST_WAIT = 2 * DAY


@dataclass
class Result:
    decisions: list[Json]
    statuses: list[Json]
    read: int
    ignored: dict[str, int]
    rejected: dict[str, int]
    traces: list[Trace] = field(default_factory=list)

    def as_json(self) -> Json:
        return {
            "decisions": self.decisions,
            "status": self.statuses,
            "read": self.read,
            "rejected": self.rejected,
            "ignored": self.ignored,
        }


class Analysis:
    def __init__(self, config: Config, definitions: Iterable[Definition], *, keep_traces: bool = False) -> None:
        self._name = config.name
        most, estimates = limits.UNDECLARED_EXPERIMENTS, "all" if keep_traces else "none"
        policy = Policy(_DEFINITIONS, config.defaults, config.watch_undeclared, most, estimates)
        self._store = MemoryStore()
        self._shard = Shard(self._store, policy)
        self._decisions: list[Trace] = []
        self._traces: list[Trace] = []
        self._statuses: dict[str, Status] = {}
        self.rejects: list[Reject] = []
        """Those that only the engine can find, such as unknown arms, are among them."""
        labels: list[Label] = [Declared(each.experiment, encode_definition(each)) for each in definitions]
        items = np.zeros(len(labels), ITEM)
        items["label"] = items["offset"] = np.arange(len(labels))
        self._declared = Watermarks("", [0], [len(labels)])
        self.add(Envelope(_DEFINITIONS, 0, 0, len(labels), labels, items.tobytes()))

    def add(self, entry: Entry) -> None:
        for _ in self._shard.fold([(self._shard.position, entry)]):
            self._collect()

    def finish(self, topics: Mapping[str, Watermarks], read: int, now: int) -> Result:
        marks = {**topics, _DEFINITIONS: self._declared}
        for clock in range(0, 4 * _LONGEST_WAIT, _LONGEST_WAIT):
            self.add(Cut(0, clock, clock, int(now), marks))
        self._shard.finish()
        heartbeat = self._collect()
        decisions = sorted(
            rendering.decisions(self._decisions, self._name), key=lambda each: (each["time"], each["id"])
        )
        statuses = list(rendering.statuses([self._statuses[name] for name in sorted(self._statuses)], shard=None))
        return Result(decisions, statuses, read, heartbeat.ignored, heartbeat.rejected, self._traces)

    def _collect(self) -> Heartbeat:
        rows, reports = self._shard.checkpoint()
        self._store.write(rows)
        self._decisions += reports.decisions
        self._statuses |= {status.run.experiment: status for status in reports.statuses}
        self._traces += reports.estimates
        self.rejects += reports.rejects
        assert reports.heartbeat is not None
        return reports.heartbeat


def definitions_in(config: Config, now: Time) -> list[Definition]:
    return [Definition(name, 1, settings, now) for name, settings in config.experiments.items()]
