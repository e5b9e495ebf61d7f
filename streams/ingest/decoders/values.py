"""What binary formats have and JSON lacks, as JSON's types. Avro and Protobuf agree, so one mapping reads both."""

import math
import re
import uuid
from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Decimal
from functools import lru_cache

_EPOCH = datetime(1970, 1, 1)
_CONTROL_CHARACTER = re.compile(rb"[\0-\x08\x0b\x0c\x0e-\x1f\x7f]")
_UUID_BYTES = 16
_LONGEST_DECIMAL_BYTES = 100


def time_text(time_us: int) -> str | int:
    """In ISO 8601, so that nothing has to guess its unit. A time that no calendar has stays a number."""
    seconds, fraction_us = divmod(time_us, 1_000_000)
    try:
        return f"{_second_text(seconds)}.{str(fraction_us).zfill(6)}Z"
    except OverflowError:
        return time_us


def date_text(days: int) -> str | int:
    try:
        return (_EPOCH + timedelta(days=days)).date().isoformat()
    except OverflowError:
        return days


def bytes_text(data: bytes) -> str:
    """As the same id would be written in JSON: text if it is text, or else a UUID, or else hexadecimal."""
    if not _CONTROL_CHARACTER.search(data):
        with suppress(UnicodeDecodeError):
            return data.decode()
    return uuid_text(data)


def uuid_text(data: bytes) -> str:
    return str(uuid.UUID(bytes=data)) if len(data) == _UUID_BYTES else data.hex()


def decimal_number(unscaled: bytes, scale: int) -> int | float:
    if len(unscaled) > _LONGEST_DECIMAL_BYTES:
        raise ValueError("a decimal is too long")
    whole = int.from_bytes(unscaled, signed=True)
    return float(Decimal(whole).scaleb(-scale)) if scale else whole


def finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


@lru_cache(maxsize=4096)
def _second_text(seconds: int) -> str:
    return (_EPOCH + timedelta(seconds=seconds)).isoformat()
