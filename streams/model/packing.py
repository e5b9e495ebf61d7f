"""Tables as bytes, for envelopes and for the state.

Events that travel together differ in few of their bytes. So a table is packed as its first row, and then a column for
each byte that varies. That takes half the room, and Kafka compresses it ten times as fast as it would the rows.

A small table is left as plain rows, as all were in format versions 1 and 2. A packed one is told by its length, which
is never a whole number of rows. It is odd too, so that it cannot pass for the shorter events of those versions.
"""

import math
import struct

import numpy as np

from streams.model.arrays import Structs

_FEWEST_ROWS = 32
_ROWS = struct.Struct("<I")


def pack(table: Structs) -> bytes:
    """The result is never longer than the plain rows."""
    if len(table) < _FEWEST_ROWS:
        return table.tobytes()
    columns = np.ascontiguousarray(np.ascontiguousarray(table).view(np.uint8).reshape(len(table), -1).T)
    varies = columns.min(axis=1) != columns.max(axis=1)
    parts = [_ROWS.pack(len(table)), table[:1].tobytes(), np.packbits(varies).tobytes(), columns[varies].tobytes()]
    while (size := sum(map(len, parts))) % 2 == 0 or size % table.itemsize == 0:
        parts.append(b"\0")
    return b"".join(parts) if size < table.nbytes else table.tobytes()


def unpack(packed: bytes, row_type: np.dtype[np.void]) -> Structs:
    width = row_type.itemsize
    if len(packed) % width == 0:
        return np.frombuffer(packed, row_type)
    count, body = count_rows(packed, row_type), np.frombuffer(packed, np.uint8, offset=_ROWS.size)
    columns_begin = width + math.ceil(width / 8)
    (varying,) = np.unpackbits(body[width:columns_begin]).nonzero()
    rows = np.frombuffer(bytearray(body[:width]) * count, np.uint8).reshape(count, width)
    rows.T[varying] = body[columns_begin:][: len(varying) * count].reshape(-1, count)
    return rows.view(row_type).ravel()


def count_rows(packed: bytes, row_type: np.dtype[np.void]) -> int:
    count, rest = divmod(len(packed), row_type.itemsize)
    return _ROWS.unpack_from(packed)[0] if rest else count
