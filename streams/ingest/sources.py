"""One `[sources]` table, and what it says about events beyond where their fields are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from streams.engine.log import Subject
from streams.ingest.columns import FIELDS, Events
from streams.ingest.decoders import RecordFormat
from streams.ingest.expressions import Expression
from streams.ingest.labels import JOIN, NAMES, label_of, name_texts, subject_in
from streams.ingest.times import in_format
from streams.model import names

EXPRESSIONS = ("each", "where", "assignments", *FIELDS)


@dataclass(frozen=True)
class Source:
    """With no expressions, its records are plain events."""

    name: str = ""
    topic: str = ""
    expressions: Mapping[str, str] = field(default_factory=dict)
    arm_names: Mapping[str, str] = field(default_factory=dict)
    join: bool = False
    time_format: str | None = None
    record_format: RecordFormat = field(default_factory=RecordFormat)
    has_zero_arm: bool = False
    """An arm is written as 0 or false, which a serialiser may leave out."""
    reads_cells: bool = False
    """Its documents come from CSV, so they hold text in place of numbers and booleans."""

    @cached_property
    def compiled(self) -> dict[str, Expression]:
        texts = self.expressions or {name: name for name in FIELDS}
        compiled = {key: Expression(text) for key, text in texts.items()}
        if self.reads_cells:
            return {key: each.for_cells(is_condition=key == "where") for key, each in compiled.items()}
        return compiled

    @cached_property
    def constants(self) -> dict[str, object]:
        return {name: self.compiled[name].constant for name in NAMES if name in self.compiled}

    def complete(self, events: Events, keys: Sequence[bytes | None]) -> Events:
        """Applies the settings that are not expressions. `keys` are those of the records, if they have any."""
        values = dict(events.values)
        for half, name in enumerate(("experiment", "arm")):
            if keys and self._takes_from_key(name) and not all(values.get(name) or [None]):
                values[name] = _filled_from_keys(values.get(name) or [None] * len(events), events, keys, half)
        if self.arm_names and "arm" in values:
            arms = name_texts("arm", values["arm"])
            values["arm"] = list(map({arm: self._renamed(arm) for arm in set(arms)}.__getitem__, arms))
        if self.time_format and "time" in values:
            values["time"] = in_format(values["time"], self.time_format)
        if self.join:
            values[JOIN] = [True] * len(events)
        return Events(events.rows, values, events.extras)

    def presumed_subject(self, key: bytes | None) -> Subject | None:
        """What a record that cannot be read is about, as far as its key and this source's constants say."""
        halves = zip(("experiment", "arm"), _split_key(key), strict=True)
        known = self.constants | {name: half for name, half in halves if self._takes_from_key(name)}
        return subject_in(label_of(known | {"arm": self._renamed(known.get("arm")), JOIN: self.join}))

    def _takes_from_key(self, name: str) -> bool:
        # The key of a joined event is most often its user, and may well hold a colon.
        return not self.join and name not in self.expressions and "assignments" not in self.expressions

    def _renamed(self, arm: Any) -> Any:
        written = list(self.arm_names)
        index = names.find(arm, written) if isinstance(arm, str) else None
        return arm if index is None else self.arm_names[written[index]]


def presumed_subject(sources: Sequence[Source], key: bytes | None) -> Subject | None:
    """Of a record that cannot be read. If it may have been harm, the runs that it may be about must know of it."""
    subjects = {subject for source in sources if (subject := source.presumed_subject(key))}
    adverse = {subject for subject in subjects if not subject.exposure} or subjects
    if len(adverse) == 1:
        return adverse.pop()
    experiments = {subject.experiment for subject in adverse}
    if None in experiments:
        return Subject(None, None)
    return Subject(experiments.pop(), None) if len(experiments) == 1 else None


def _filled_from_keys(column: Sequence[Any], events: Events, keys: Sequence[bytes | None], half: int) -> list[Any]:
    listed = list(keys)
    halves = {key: _split_key(key)[half] for key in set(listed) if key and b":" in key}
    return [
        halves.get(listed[row]) if value is None or value == "" else value
        for row, value in zip(events.rows.tolist(), column, strict=True)
    ]


def _split_key(key: bytes | None) -> tuple[str | None, str | None]:
    try:
        experiment, colon, arm = (key or b"").decode().rpartition(":")
    except UnicodeDecodeError:
        return None, None
    return (experiment, arm) if colon else (None, None)
