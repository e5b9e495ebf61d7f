"""How one topic's records become items. The worker, `replay` and `check` all read through this."""

from collections.abc import Sequence
from functools import cached_property

import msgspec
import numpy as np

from streams.engine.log import Unusable
from streams.ingest.audit import Audit
from streams.ingest.columns import Events, Found, Parsed, Reading, with_subjects
from streams.ingest.decoders import Decoder
from streams.ingest.decoders.json import JsonDecoder, PlainEvent, plain_values
from streams.ingest.extras import Extra
from streams.ingest.identifiers import Placeholders
from streams.ingest.items import ItemTable, make_reading
from streams.ingest.labels import Codebook
from streams.ingest.mapping import Mapper, paths_read
from streams.ingest.outlines import outline_of
from streams.ingest.sources import Source, presumed_subject
from streams.model.records import RECORD_BYTES, Records

_WHOLE_DOCUMENTS = JsonDecoder()
_TOO_LARGE = Unusable("too_large", f"the value is larger than {RECORD_BYTES >> 20} MiB")
_PLAIN_EVENTS = JsonDecoder(PlainEvent)


class Reader:
    """Every record gives at least one item. Reading raises `RegistryAway` if a schema cannot be had just now."""

    def __init__(
        self,
        sources: Sequence[Source] = (),
        placeholders: Placeholders | None = None,
        decoder: Decoder | None = None,
        by: Sequence[str] = (),
    ) -> None:
        """With no `decoder`, records are JSON. `by` names fields of the user's own, which `read` gives as extras."""
        self.sources = list(sources) or [Source()]
        self._placeholders = placeholders or Placeholders()
        self._decoder = decoder
        self._extras = [Extra(name) for name in by]

    @property
    def joins(self) -> bool:
        return any(source.join for source in self.sources)

    @cached_property
    def description(self) -> str:
        """The same for readers that read alike, whatever their sources are called and wherever their files are."""
        sources = sorted(map(_describe, self.sources))
        return "\n".join([*sources, msgspec.json.encode(self._placeholders.words).decode()])

    def parse(self, records: Records) -> Parsed:
        table = self.new_table(Codebook())
        table.add(records, self.find(records))
        return table.finish()

    def new_table(self, codebook: Codebook) -> ItemTable:
        """For what `find` gives of many slices."""
        return ItemTable(self._placeholders, codebook)

    def read(self, records: Records, audit: Audit | None = None) -> Reading:
        """The items, with the values that they were read from."""
        return make_reading(records, self.find(records, audit), self._placeholders)

    def find(self, records: Records, audit: Audit | None = None) -> Found:
        records, too_large = _without_large_values(records)
        is_plain = len(self.sources) == 1 and not self.sources[0].expressions
        if is_plain and self._decoder is None and not self._extras:
            found = self._plain_events(records)
        else:
            decoder = self._decoder or (_WHOLE_DOCUMENTS if self._extras or audit else self._outlines)
            found = Mapper(records, decoder.decode(records), self._extras, audit).find_events(self.sources)
        found.settled.update(dict.fromkeys(too_large, _TOO_LARGE))
        return with_subjects(
            found, lambda row: presumed_subject(self.sources, records.keys[row] if records.keys else None)
        )

    @cached_property
    def _outlines(self) -> Decoder:
        return JsonDecoder(outline_of(paths_read(self.sources)))

    def _plain_events(self, records: Records) -> Found:
        documents, settled = _PLAIN_EVENTS.decode(records)
        rows = np.arange(len(documents))
        if settled:
            rows = np.delete(rows, list(settled))
            documents = list(filter(None, documents))
        return Found(self.sources[0].complete(Events(rows, plain_values(documents)), records.keys), settled)


def _without_large_values(records: Records) -> tuple[Records, list[int]]:
    """With a tombstone for each, so that no decoder spends time or memory on it. Also gives their indexes."""
    if records.size <= RECORD_BYTES:
        return records, []
    large = [row for row, value in enumerate(records.values) if value and len(value) > RECORD_BYTES]
    values = [None if value and len(value) > RECORD_BYTES else value for value in records.values]
    return records._replace(values=values, known_size=None), large


def _describe(source: Source) -> str:
    settings = {
        "expressions": source.expressions,
        "arm_names": source.arm_names,
        "join": source.join,
        "time_format": source.time_format,
        "format": [source.record_format.name, source.record_format.message],
        "has_zero_arm": source.has_zero_arm,
    }
    return msgspec.json.encode(settings, order="sorted").decode()
