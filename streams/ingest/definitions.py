"""The records of the experiments topic, as items for the shards."""

import numpy as np

from streams.engine.log import ITEM, Declared, Label, Subject, Unusable
from streams.ingest.columns import Parsed
from streams.model.definitions import BadDefinition, decode_definition
from streams.model.records import Records


def parse_definitions(records: Records) -> Parsed:
    labels = list(map(_label, records.values))
    items = np.zeros(len(labels), ITEM)
    items["label"], items["offset"] = np.arange(len(labels)), records.offsets
    return Parsed(labels, items)


def _label(value: bytes | None) -> Label:
    try:
        return Declared(decode_definition(value).experiment, value or b"")
    except BadDefinition as flaw:
        if flaw.experiment is None:
            return Unusable("not_a_definition", str(flaw))
        return Unusable("bad_definition", str(flaw), Subject(flaw.experiment, None))
