"""A run's rows: its declaration, its progress, and one for each comparison. Only what has changed is written."""

import struct
from collections.abc import Iterator

import msgspec

from streams.engine.evidence.comparison import Comparison
from streams.engine.runs import version_1
from streams.engine.runs.run import Declaration, Progress, Run
from streams.engine.storage.rows import COMPARISON, RUN, RUN_PROGRESS, Rows
from streams.model import codec

_SLOT = struct.Struct(">I")
_encode = msgspec.msgpack.Encoder(enc_hook=codec.to_words).encode
_decode_declaration = msgspec.msgpack.Decoder(Declaration, dec_hook=codec.from_words).decode
_decode_progress = msgspec.msgpack.Decoder(Progress).decode
_decode_comparison = msgspec.msgpack.Decoder(Comparison).decode


def load_all(rows: Rows) -> Iterator[Run]:
    """A run of version 1 is migrated here, and its new rows are part of the next commit."""
    for key in rows.stored_keys(RUN):
        slot = key.removeprefix(RUN)
        progress = rows.get(RUN_PROGRESS + slot)
        if progress is None:
            run = version_1.migrate_run(rows[key])
            save_declaration(rows, run)
            save_progress(rows, run)
            yield run
            continue
        declaration = _decode_declaration(rows[key])
        comparisons = []
        for number, (arm, metric) in enumerate(declaration.settings.comparisons):
            row = rows.get(COMPARISON + slot + bytes([number]))
            comparisons.append(Comparison(arm, metric) if row is None else _decode_comparison(row))
        yield Run(declaration, _decode_progress(progress), comparisons)


def save_declaration(rows: Rows, run: Run) -> None:
    rows.put(RUN + _SLOT.pack(run.slot), _encode(run.declaration))


def save_progress(rows: Rows, run: Run) -> None:
    slot = _SLOT.pack(run.slot)
    rows.put(RUN_PROGRESS + slot, _encode(run.progress))
    for number in run.unsaved_comparisons:
        rows.put(COMPARISON + slot + bytes([number]), _encode(run.comparisons[number]))
    run.unsaved_comparisons.clear()


def delete(rows: Rows, run: Run) -> None:
    slot = _SLOT.pack(run.slot)
    rows.delete(RUN + slot)
    rows.delete(RUN_PROGRESS + slot)
    for number in range(len(run.comparisons)):
        rows.delete(COMPARISON + slot + bytes([number]))
