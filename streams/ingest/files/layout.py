"""Where the fields of an event are in a file's rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streams.errors import InputError
from streams.ingest.audit import Audit, nearest_path, paths_of
from streams.ingest.columns import FIELDS, Events, Found
from streams.ingest.decoders import Decoded
from streams.ingest.extras import Extra, as_segments, first_given
from streams.ingest.files.rows import ColumnRows, DocumentRows, Rows, normalised
from streams.ingest.identifiers import Placeholders
from streams.ingest.labels import NAMES
from streams.ingest.mapping import NOT_AN_OBJECT, Mapper, paths_read
from streams.ingest.sources import Source
from streams.ingest.times import check_time_format
from streams.model.names import suggest
from streams.model.records import Records
from streams.model.validation import at_key


@dataclass(frozen=True)
class Layout:
    """How to find the fields in a row: by `source`, or else by `columns`."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """By field: a column, a path within the row, a 'quoted' constant, or "" for a field that is not to be read."""
    source: Source | None = None
    date_order: str | None = None
    time_format: str | None = None
    placeholders: Placeholders = field(default_factory=Placeholders)
    exposures: bool = False
    """Every row is an exposure."""
    join: bool = False
    """Rows that name no experiment are joined."""
    by: Sequence[str] = ()
    """Fields of the user's own, to give as extras."""
    columns_optional: bool = False
    """`columns` serve several files, so one that this file lacks is no error."""

    def __post_init__(self) -> None:
        for name, column in self.columns.items():
            if name not in FIELDS:
                raise InputError(f"--map {name}: an event has no such field{suggest(name, FIELDS)}")
            if name in ("id", "unit") and _constant(column) is not None:
                raise InputError(f"--map {name}: a constant would make all events one; name a column, or leave it out")
        if self.columns and self.source and self.source.expressions:
            raise InputError("give --source or --map, not both")
        if self.time_format is not None:
            with at_key("--time-format"):
                check_time_format(self.time_format)


class Finder:
    """Finds the events in the batches of one file, and keeps track of what it has never found."""

    def __init__(self, layout: Layout) -> None:
        given = layout.source or Source()
        joins = (given.join or layout.join) and not layout.exposures
        self.source = replace(given, join=joins, time_format=layout.time_format or given.time_format)
        self._for_cells = replace(self.source, reads_cells=True)
        self._layout = layout
        self._extras = [Extra(name) for name in layout.by]
        self.audit = Audit()
        self.unfound: dict[str, str] = {}
        """By field, the error for each mapped column that no row has had."""
        self._found: set[str] = set()

    @property
    def header_names(self) -> list[str]:
        """Columns by which a header can be told from the lines above it."""
        if self.source.expressions:
            paths = [path for expression in self.source.compiled.values() for path in expression.paths]
            return list({".".join(path[:at]): None for path in paths for at in range(1, len(path) + 1)})
        mapped = [column for column in self._layout.columns.values() if column and _constant(column) is None]
        return list(dict.fromkeys([*mapped, *(name for name in FIELDS if self._reads_own_column(name))]))

    def find(self, records: Records, rows: Rows) -> Found:
        found = self._mapped(records, rows) if self.source.expressions else self._by_columns(rows)
        if self._layout.exposures:
            found.events.values["kind"] = ["exposure"] * len(found.events)
        return found

    def _mapped(self, records: Records, rows: Rows) -> Found:
        source = self._for_cells if isinstance(rows, ColumnRows) and rows.are_text else self.source
        paths = [path for expression in source.compiled.values() for path in expression.paths]
        paths += [path for extra in self._extras for path in extra.paths] + paths_read([source])
        if isinstance(rows, ColumnRows) and records.start == 0:
            paths.append(())  # so that the audit can suggest any column
        return Mapper(records, Decoded(rows.documents(paths), rows.settled), self._extras, self.audit).find_events(
            [source]
        )

    def _by_columns(self, rows: Rows) -> Found:
        events = Events(np.arange(len(rows.lines)), {})
        for name in FIELDS:
            if (values := self._field(name, rows)) is not None:
                events.values[name] = values
        for name in self._layout.by:
            events.extras[name] = as_segments(_column(rows, name) or events.values.get(name) or [None] * len(events))
        settled = rows.settled
        if isinstance(rows, DocumentRows):
            settled = {row: NOT_AN_OBJECT for row, each in enumerate(rows.held) if type(each) is not dict} | settled
        if settled:
            events = events.keep([row not in settled for row in range(len(events))])
        return Found(self.source.complete(events, ()), settled)

    def _field(self, name: str, rows: Rows) -> Sequence[Any] | None:
        if column := self._layout.columns.get(name):
            if (constant := _constant(column)) is not None:
                return [constant] * len(rows.lines)
            if (values := _column(rows, column)) is not None:
                self._found.add(name)
                self.unfound.pop(name, None)
                return values
            if name not in self._found and name not in self.unfound:
                self.unfound[name] = _no_column(name, column, rows)
        return _named(rows, name) if self._reads_own_column(name) else None

    def _reads_own_column(self, name: str) -> bool:
        """A column that is mapped to one field is not read as another."""
        columns = self._layout.columns
        if name in columns and not (self._layout.columns_optional and columns[name]):
            return False
        return all(normalised(column) != name for other, column in columns.items() if other != name)


def _named(rows: Rows, name: str) -> Sequence[Any] | None:
    """In any case and spacing. Where a row has it in two spellings, the exact one is read."""
    spellings = sorted((each for each in rows.names if normalised(each) == normalised(name)), key=name.__ne__)
    values = None
    for spelling in spellings:
        values = rows.column(spelling) if values is None else first_given(values, rows.column(spelling))
    return values


def _column(rows: Rows, name: str) -> Sequence[Any] | None:
    if (values := _named(rows, name)) is not None:
        return values
    extra = Extra(name)
    values = extra.read(rows.documents(extra.paths))
    return values if any(each is not None for each in values) else None


def _no_column(name: str, column: str, rows: Rows) -> str:
    near = nearest_path(tuple(column.split(".")), paths_of(rows.documents([()])))
    hint = suggest(column, rows.names) or (f"; did you mean {near!r}?" if near else "")
    if near and "." in near and "from_json" not in near:
        hint = f"; did you mean {near!r}?"
    if name in NAMES:
        hint += f"{'' if hint.endswith('?') else ';'} for a constant, quote it: --map \"{name}='{column}'\""
    return f"--map {name}: there is no column {column!r}{hint}"


def _constant(column: str) -> str | None:
    return column[1:-1] if len(column) > 2 and column[0] == column[-1] == "'" else None
