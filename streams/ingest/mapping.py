"""Records in their producer's own shape to columns, as `[sources]` describes."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import msgspec

from streams.engine.log import Label, Skipped, Unusable
from streams.ingest.columns import FIELDS, Columns, Parsed, parse_columns
from streams.ingest.decoders.json import decode_all, plain_columns
from streams.ingest.expressions import compile_expression, is_true
from streams.ingest.labels import as_text
from streams.model import limits
from streams.model.records import Records

EXPRESSIONS = ("each", "where", "assignments", *FIELDS)

_UNWATCHED = Skipped("unwatched")
_TOO_MANY = Unusable(
    "too_many_events",
    f"the record holds over {limits.EVENTS_PER_RECORD} events, or over {limits.LABELS_PER_RECORD} kinds of event",
)
_Values = dict[str, list[Any]]


class Source:
    """One `[sources]` table. With no expressions, the topic is in armwatch's own shape."""

    def __init__(self, name: str, topic: str, expressions: Mapping[str, str], arm_names: Mapping[str, str]) -> None:
        self.name, self.topic, self.expressions, self._arm_names = name, topic, expressions, arm_names
        self._columns = {key: compile_expression(text) for key, text in expressions.items()}
        self._context = [name for name in ("_record", "_key", "_headers") if name in " ".join(expressions.values())]

    def events(self, records: Records, documents: list[Any], settled: dict[int, Label]) -> tuple[list[int], _Values]:
        """The index of each event's record, and the events' fields. Adds to `settled` the records at fault."""
        rows = [row for row in range(len(documents)) if row not in settled]
        found = self._with_context(records, documents, rows, [documents[row] for row in rows])
        if "each" in self._columns:
            rows, found = _unnest(rows, self._columns["each"](found), settled)
            found = self._with_context(records, documents, rows, found)
        if "where" in self._columns:
            passes = list(map(is_true, self._columns["where"](found)))
            rows, found = list(compress(rows, passes)), list(compress(found, passes))
        values = {name: self._columns[name](found) for name in FIELDS if name in self._columns}
        if "assignments" in self._columns:
            rows, values = _assign(rows, values, self._columns["assignments"](found), settled)
        for name in ("experiment", "arm"):
            if name in values and not all(values[name]):
                assigned = [value is not None and value != "" for value in values[name]]
                rows = list(compress(rows, assigned))
                values = {key: list(compress(column, assigned)) for key, column in values.items()}
        if self._arm_names and "arm" in values:
            values["arm"] = list(map(self._rename, values["arm"]))
        return rows, values

    def _rename(self, arm: object) -> object:
        text = as_text("arm", arm, limits.NAME_BYTES)
        return self._arm_names.get(text, arm) if isinstance(text, str) else arm

    def _with_context(self, records: Records, documents: list[Any], rows: list[int], found: list[Any]) -> list[Any]:
        if not self._context:
            return found

        def context(name: str, row: int) -> object:
            if name == "_headers":
                return {key: _text(value) for key, value in records.headers[row]} if records.headers else {}
            return documents[row] if name == "_record" else _text(records.keys[row])

        return [
            each | {name: context(name, row) for name in self._context} if isinstance(each, dict) else each
            for row, each in zip(rows, found, strict=True)
        ]


def parse_records(records: Records, sources: Sequence[Source]) -> Parsed:
    """The items in records of a topic that has these `sources`. Every record gives at least one."""
    return parse_columns(read_columns(records, sources))


def read_columns(records: Records, sources: Sequence[Source]) -> Columns:
    if not any(source.expressions for source in sources):
        return plain_columns(records)
    return mapped_columns(records, *decode_all(records.values, msgspec.json.decode, None), sources)


def mapped_columns(
    records: Records, documents: list[Any], settled: dict[int, Label], sources: Sequence[Source]
) -> Columns:
    for row, document in enumerate(documents):
        if type(document) not in (dict, list):
            settled.setdefault(row, Unusable("not_an_object", "the value is JSON, but not an object or an array"))
    parts = [source.events(records, documents, settled) for source in sources]
    if len(parts) == 1 and not settled and parts[0][0] == list(range(len(documents))):  # one event in each record
        return Columns(records.offsets, records.stamps, dict(parts[0][1]), records.keys)
    rows = [row for own_rows, _ in parts for row in own_rows]
    values = {
        name: [value for own_rows, own in parts for value in own.get(name) or [None] * len(own_rows)]
        for name in FIELDS
        if any(name in own for _, own in parts)
    }
    if len(set(rows)) < len(rows):
        settled |= dict.fromkeys(_overfull(rows, values), _TOO_MANY)
    if settled or len(sources) > 1 or len(set(rows)) < len(documents):
        rows, values, settled = _account_for_all(len(documents), rows, values, settled)
    offsets, stamps, keys = _pick(records.offsets, rows), _pick(records.stamps, rows), _pick(records.keys, rows)
    return Columns(offsets, stamps, dict(values), keys, settled)


def _account_for_all(
    count: int, rows: list[int], values: _Values, settled: dict[int, Label]
) -> tuple[list[int], _Values, dict[int, Label]]:
    """Give a row to each record with no event, and put all rows in offset order."""
    kept = [(row, index) for index, row in enumerate(rows) if row not in settled]
    eventless = set(range(count)).difference(row for row, _ in kept)
    order = sorted(kept + [(row, -1) for row in eventless])
    values = {name: [column[index] if index >= 0 else None for _, index in order] for name, column in values.items()}
    labels = {at: settled.get(row, _UNWATCHED) for at, (row, index) in enumerate(order) if index < 0}
    return [row for row, _ in order], values, labels


def _overfull(rows: list[int], values: _Values) -> list[int]:
    sizes = {row: size for row, size in Counter(rows).items() if size > limits.LABELS_PER_RECORD}
    names = [values[name] for name in ("experiment", "arm", "metric", "kind") if name in values]
    kinds = defaultdict(set)
    for index, row in enumerate(rows) if sizes else ():
        if row in sizes:
            kinds[row].add(tuple(str(column[index]) for column in names))
    return [row for row in sizes if sizes[row] > limits.EVENTS_PER_RECORD or len(kinds[row]) > limits.LABELS_PER_RECORD]


def _unnest(rows: list[int], lists: list[Any], settled: dict[int, Label]) -> tuple[list[int], list[Any]]:
    pairs = []
    for row, each in zip(rows, lists, strict=True):
        if isinstance(each, list):
            pairs += [(row, item) for item in each]
        elif each is not None:
            settled[row] = Unusable("wrong_type", "`each` must give an array")
    return [row for row, _ in pairs], [item for _, item in pairs]


def _assign(
    rows: list[int], values: _Values, assignments: list[Any], settled: dict[int, Label]
) -> tuple[list[int], _Values]:
    indexes: list[int] = []
    experiments: list[Any] = []
    arms: list[Any] = []
    for index, each in enumerate(assignments):
        if isinstance(each, dict):
            indexes += [index] * len(each)
            experiments += each.keys()
            arms += each.values()
        elif is_true(each):
            settled[rows[index]] = Unusable("wrong_type", "`assignments` must give an object of experiment: arm")
    values = {name: _pick(column, indexes) for name, column in values.items()}
    return _pick(rows, indexes), values | {"experiment": experiments, "arm": arms}


def _pick(column: Sequence[Any], indexes: list[int]) -> list[Any]:
    return list(map(column.__getitem__, indexes))


def _text(value: bytes | None) -> str | None:
    return None if value is None else value.decode(errors="replace")
