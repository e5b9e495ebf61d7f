"""Times and durations as people and programs write them, to and from microseconds."""

import re
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Self

import numpy as np

from streams.model.arrays import Ints

MILLISECOND = 1_000
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

LONG_AGO = -(2**62)
"""Before every time, yet safe to subtract from one."""
NEVER = -LONG_AGO

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
LATEST = (datetime(2200, 1, 1, tzinfo=UTC) - _EPOCH) // _MICROSECOND
_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")
_SCIENTIFIC = re.compile(r"[0-9]\.([0-9]{1,30})[Ee]\+?[0-9]{1,2}")
_SPREADSHEET_DECIMALS = 5
_COMPACT_DATE = re.compile(r"((?:19[7-9]|20[0-9])[0-9]{5})([0-9]{4}|[0-9]{6})?")
_ZONE_NAME = re.compile(r"(?:(?<=Z)|(?<=[+-][0-9]{2}:[0-9]{2}))\[[\w/+:-]{1,40}\]$")  # as Java adds it
_LOOSE_ZONE = re.compile(r"\s*(?:(?:UTC|GMT|Z|z)|(?:UTC|GMT)?([+-][0-9]{2}(?::?[0-9]{2})?))$")
_SPAN = re.compile(r"([0-9]{1,15}(?:\.[0-9]+)?)?\s*([a-z]+)")
_UNITS = {"d": DAY, "h": HOUR, "min": MINUTE, "s": SECOND, "ms": MILLISECOND, "us": 1}
_SPELLINGS = {"day": "d", "hour": "h", "hr": "h", "minute": "min", "m": "min", "second": "s", "sec": "s"}


class Time(int):
    """Microseconds since the Unix epoch, which a struct reads and writes as ISO 8601."""

    __slots__ = ()

    @classmethod
    def read(cls, value: object) -> Self:
        try:
            return value if isinstance(value, cls) else cls(parse_time(value))
        except ValueError as error:
            raise ValueError(f"the time {error}; write it like 2026-03-01T00:00:00Z") from None

    def __str__(self) -> str:
        return f"{np.datetime64(int(self), 'us')}Z"


class Duration(int):
    """Microseconds, which a struct reads and writes as in "2s"."""

    __slots__ = ()

    @classmethod
    def read(cls, value: object) -> Self:
        return value if isinstance(value, cls) else cls(parse_duration(str(value)))

    def __str__(self) -> str:
        return format_duration(int(self))


class Rate:
    """So many `events` in each period, which a struct reads and writes as in "3/min"."""

    def __init__(self, events: float, period_us: int) -> None:
        self.events, self.period_us = events, period_us

    @classmethod
    def read(cls, value: object) -> Self:
        return value if isinstance(value, cls) else cls(*parse_rate(str(value)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rate) and (self.events, self.period_us) == (other.events, other.period_us)

    def __str__(self) -> str:
        return f"{self.events:.15g}/{re.sub(r'^1(?![0-9])', '', format_duration(self.period_us))}"


def parse_time(value: object) -> int:
    """ISO 8601, in UTC if it has no zone, or epoch seconds, ms, µs or ns. Raises a ValueError that quotes nothing."""
    if isinstance(value, str):
        value = _from_text(value.strip())
    if isinstance(value, int | float | Decimal):
        value = _as_compact_date(value) or value
    if isinstance(value, datetime):
        time = (value.replace(tzinfo=value.tzinfo or UTC) - _EPOCH) // _MICROSECOND
    elif isinstance(value, date):
        time = (value - _EPOCH.date()) // _MICROSECOND
    elif isinstance(value, int | float | Decimal) and not isinstance(value, bool):
        time = _from_epoch(value)
    else:
        raise ValueError("is neither text nor a number")
    if not 0 <= time < LATEST:
        raise ValueError("is not between 1970 and 2200")
    return time


def _from_text(text: str) -> datetime | Decimal:
    if _NUMBER.fullmatch(text):
        return Decimal(text)
    if scientific := _SCIENTIFIC.fullmatch(text):
        # Programs drop only closing zeros. A spreadsheet writes E+, and drops any digit.
        if "E+" in text and len(scientific[1]) <= _SPREADSHEET_DECIMALS:
            raise ValueError("has lost digits to a spreadsheet, as in 1.77E+09")
        return Decimal(text)
    if " " not in text[11:]:  # databases set the zone off with a space, which `fromisoformat` may misread
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass
    if len(text) < 100 and ":" in text:
        text = _LOOSE_ZONE.sub(lambda zone: zone[1] or "", _ZONE_NAME.sub("", text))
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("is neither ISO 8601 nor an epoch number") from None


def _as_compact_date(number: int | float | Decimal) -> datetime | None:
    """20260314, 202603140900 or 20260314090000. As epoch numbers, those would be in 1970, 1976 and 2612."""
    if not 10**7 <= number < 10**14 or number % 1 or not (match := _COMPACT_DATE.fullmatch(str(int(number)))):
        return None
    try:
        return datetime.fromisoformat(f"{match[1]}T{match[2] or '00'}")
    except ValueError:
        return None


def _from_epoch(number: int | float | Decimal) -> int:
    if not 0 <= number < 10**19:
        return -1
    if number >= 10**17:
        return int(number) // 1000
    scaled = number * (SECOND if number < 10**11 else MILLISECOND if number < 10**14 else 1)
    return round(scaled) if isinstance(scaled, float) else int(scaled)


def as_time(time: int | None) -> Time | None:
    return None if time is None else Time(time)


def format_time(time: int | None) -> str | None:
    return None if time is None else str(Time(time))


def zoneless_times(times: Ints) -> list[bytes]:
    """Each as `format_time` writes it, less the Z."""
    texts: list[bytes] = times.astype("datetime64[us]").astype("S26").tolist()
    return texts


def format_times(times: Ints) -> list[str]:
    return [f"{text.decode()}Z" for text in zoneless_times(times)]


def parse_duration(text: str, *, bare_unit: bool = False) -> int:
    """Such as "2s" or "1.5min". With `bare_unit`, "min" is one minute."""
    match = _SPAN.fullmatch(text.strip())
    name = match[2] if match else ""
    unit = _UNITS.get(name) or _UNITS.get(_SPELLINGS.get(name.removesuffix("s"), name.removesuffix("s")))
    if not match or not unit or not (match[1] or bare_unit):
        raise ValueError(f'{text!r} is not a duration such as "500ms", "2s", "5min", "1h" or "7d"')
    return int(Decimal(match[1] or 1) * unit)


def format_duration(duration: int) -> str:
    name, unit = next((name, unit) for name, unit in _UNITS.items() if duration % unit == 0)
    return f"{duration // unit}{name}" if duration else "0s"


def parse_rate(text: str) -> tuple[float, int]:
    """Such as "3/min": the events, and the period that they fall in."""
    events, _, period = text.partition("/")
    try:
        rate = float(events), parse_duration(period, bare_unit=True)
        if 0 < rate[0] < 1e15 and rate[1] > 0:
            return rate
    except ValueError:
        pass
    raise ValueError(f'{text!r} is not a positive rate such as "3/min" or "100/h"')
