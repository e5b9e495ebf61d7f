"""Finds the events in documents of their producer's own shape, as `[sources]` describes."""

from collections.abc import Sequence
from itertools import chain, compress
from typing import Any

import numpy as np

from streams.engine.log import Label, Unusable
from streams.ingest.audit import Audit
from streams.ingest.columns import FIELDS, Events, Found
from streams.ingest.decoders import Decoded
from streams.ingest.expressions import is_true, truths
from streams.ingest.extras import Extra, as_segments, first_given
from streams.ingest.labels import NAMES, name_texts
from streams.ingest.outlines import Outline
from streams.ingest.sources import Source
from streams.ingest.syntax import Path
from streams.model import limits
from streams.model.arrays import Ints
from streams.model.records import Records

CONTEXT = ("_record", "_key", "_headers")

NOT_AN_OBJECT = Unusable("not_an_object", "the value is JSON, but not an object")
_TOO_MANY = Unusable(
    "too_many_events",
    f"the record holds over {limits.EVENTS_PER_RECORD} events, or over {limits.LABELS_PER_RECORD} kinds of event",
)


def paths_read(sources: Sequence[Source]) -> list[Path]:
    """All of a record's document that these sources look at."""
    paths: list[Path] = []
    for source in sources:
        if any(name in text for name in CONTEXT for text in source.expressions.values()):
            return [()]
        expressions = [source.compiled["each"]] if "each" in source.compiled else source.compiled.values()
        paths += chain.from_iterable(expression.paths for expression in expressions)
    return paths


class Mapper:
    """Applies sources to one batch of documents."""

    def __init__(self, records: Records, decoded: Decoded, extras: Sequence[Extra], audit: Audit | None) -> None:
        self._records = records
        self._documents = decoded.documents
        self._settled: dict[int, Label] = dict(decoded.settled)
        self._extras = extras
        self._audit = audit

    def find_events(self, sources: Sequence[Source]) -> Found:
        shapes = (dict, Outline, list) if any(source.expressions for source in sources) else (dict, Outline)
        if not all(issubclass(kind, shapes) for kind in set(map(type, self._documents))):
            misfits = [row for row, document in enumerate(self._documents) if not isinstance(document, shapes)]
            self._settled = dict.fromkeys(misfits, NOT_AN_OBJECT) | self._settled
        rows = np.delete(np.arange(len(self._documents)), list(self._settled))
        events = _merged([self._events_of(source, rows) for source in sources])
        self._settled |= dict.fromkeys(_overfull(events), _TOO_MANY)
        if len(self._settled) + len(rows) > len(self._documents):  # more records have been found at fault
            events = events.keep((~np.isin(events.rows, list(self._settled))).tolist())
        return Found(_without_huge_texts(events), self._settled)

    def _events_of(self, source: Source, rows: Ints) -> Events:
        documents = self._with_context(source, rows, self._records_at(rows))
        if "each" in source.compiled:
            rows, documents = self._unnest(rows, self._evaluate(source, "each", documents))
            documents = self._with_context(source, rows, documents)
        if "where" in source.compiled:
            passes = truths(self._evaluate(source, "where", documents))
            if not all(passes):
                rows = rows[np.array(passes, bool)]
                documents = list(compress(documents, passes))
        events = Events(rows, {key: self._evaluate(source, key, documents) for key in FIELDS if key in source.compiled})
        for extra in self._extras:
            found = extra.read(documents, self._records_at(rows))
            events.extras[extra.name] = as_segments(first_given(found, events.values.get(extra.name, found)))
        if "assignments" in source.compiled:
            events = self._assign(source, events, self._evaluate(source, "assignments", documents))
        return source.complete(_in_experiments(source, events), self._records.keys)

    def _evaluate(self, source: Source, key: str, documents: Sequence[Any]) -> list[Any]:
        results = source.compiled[key](documents)
        if self._audit is not None and source.expressions:
            self._audit.note(source, key, documents, results)
        return results

    def _records_at(self, rows: Ints) -> list[Any]:
        if len(rows) == len(self._documents) and (np.diff(rows) == 1).all():
            return self._documents
        return [self._documents[row] for row in rows.tolist()]

    def _with_context(self, source: Source, rows: Ints, documents: list[Any]) -> list[Any]:
        texts = " ".join([*source.expressions.values(), *(extra.name for extra in self._extras)])
        wanted = [name for name in CONTEXT if name in texts]
        if not wanted:
            return documents
        contexts = {row: {name: self._context(name, row) for name in wanted} for row in set(rows.tolist())}
        return [
            each | contexts[row] if isinstance(each, dict) else each
            for row, each in zip(rows.tolist(), documents, strict=True)
        ]

    def _context(self, name: str, row: int) -> object:
        keys, headers = self._records.keys, self._records.headers
        if name == "_headers":
            return {key: _text(value) for key, value in headers[row]} if headers else {}
        if name == "_key":
            return _text(keys[row]) if keys else None
        return self._documents[row]

    def _unnest(self, rows: Ints, lists: list[Any]) -> tuple[Ints, list[Any]]:
        for index, each in enumerate(lists):
            if type(each) is not list:
                if each is not None:
                    self._settled[int(rows[index])] = Unusable("wrong_type", "`each` must give an array")
                lists[index] = []
        return rows.repeat(list(map(len, lists))), list(chain.from_iterable(lists))

    def _assign(self, source: Source, events: Events, assignments: list[Any]) -> Events:
        """An event for each pair of experiment and arm. Records that would give too many are refused first."""
        for index, each in enumerate(assignments):
            if type(each) is not dict:
                if is_true(each):
                    fault = Unusable("wrong_type", "`assignments` must give an object of experiment: arm")
                    self._settled[int(events.rows[index])] = fault
                assignments[index] = {}
        if source.join:
            assignments = [each or {None: None} for each in assignments]
        sizes = np.fromiter(map(len, assignments), np.int64, len(assignments))
        too_many = np.bincount(events.rows, sizes) > limits.EVENTS_PER_RECORD
        self._settled |= dict.fromkeys(too_many.nonzero()[0].tolist(), _TOO_MANY)
        sizes[too_many[events.rows]] = 0
        assignments = list(compress(assignments, sizes.tolist()))
        events = events.take(np.arange(len(events)).repeat(sizes))
        events.values["experiment"] = list(chain.from_iterable(assignments))
        events.values["arm"] = list(chain.from_iterable(map(dict.values, assignments)))
        return events


def _in_experiments(source: Source, events: Events) -> Events:
    """Without the events that a mapping shows to be in no experiment."""
    if source.join:
        return events
    required = ["experiment"] if "experiment" in source.expressions else []
    # Where the record does not name the experiment, having no arm is its only way to be outside it.
    arm_says = "arm" in source.expressions and source.constants.get("experiment") and not source.has_zero_arm
    if arm_says or "assignments" in source.expressions:
        required = ["experiment", "arm"]
    for name in required:
        if not all(events.values[name]):
            events = events.keep([value is not None and value != "" for value in events.values[name]])
    return events


def _merged(parts: list[Events]) -> Events:
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    whole = Events(np.concatenate([part.rows for part in parts]), {})
    for name in {name: None for part in parts for name in part.values}:
        whole.values[name] = list(chain.from_iterable(part.values.get(name) or [None] * len(part) for part in parts))
    for name in parts[0].extras:
        whole.extras[name] = list(chain.from_iterable(part.extras[name] for part in parts))
    return whole.take(whole.rows.argsort(kind="stable"))


def _without_huge_texts(events: Events) -> Events:
    """Thousands of one record's events may share a text, which later stages would copy for each."""
    if (events.rows[1:] == events.rows[:-1]).any():
        for name in events.values.keys() & {"time", "id", "unit"}:
            events.values[name] = [
                _abridged(each) if type(each) is str and len(each) > limits.ID_BYTES else each
                for each in events.values[name]
            ]
    return events


def _abridged(text: str) -> str:
    """What is too long to be used stays so."""
    text, most = text.strip(), limits.ID_BYTES
    return text if len(text) <= 2 * most else text[:most] + text[-most:]


def _overfull(events: Events) -> list[int]:
    sizes = np.bincount(events.rows)
    overfull = []
    for row in (sizes > limits.LABELS_PER_RECORD).nonzero()[0].tolist():
        start, end = events.rows.searchsorted([row, row + 1])
        names = [name_texts(name, events.values[name][start:end]) for name in NAMES if name in events.values]
        if end - start > limits.EVENTS_PER_RECORD or len(set(zip(*names, strict=True))) > limits.LABELS_PER_RECORD:
            overfull.append(row)
    return overfull


def _text(value: bytes | None) -> str | None:
    return None if value is None else value.decode(errors="replace")
