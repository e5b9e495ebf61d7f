"""Units that were enrolled at about the same time. Under no effect, any of them could have had the next event."""

import struct
from typing import Self

import msgspec
import numpy as np
from msgspec import Struct

from streams.engine.storage.rows import COHORT, Rows
from streams.model.time import LONG_AGO

_RECENT_COHORTS = 200
_FEWEST_MIXED_EXPECTED = 20
_SPLIT_MEMORY_UNITS = 1000
_DELETED_AT_ONCE = 5000
_KEY = struct.Struct(">II")


class Cohort(Struct, array_like=True, gc=False):
    period_owner: int
    sizes: list[int]
    """By arm."""
    spent: dict[int, list[int]] = {}
    """By metric and then by arm, the units that have had their event in that period."""

    def at_risk(self, metric: int) -> list[int]:
        spent = self.spent.get(metric)
        return self.sizes if spent is None else [size - gone for size, gone in zip(self.sizes, spent, strict=True)]

    def spend(self, arm: int, metric: int) -> None:
        self.spent.setdefault(metric, [0] * len(self.sizes))[arm] += 1


class OpenCohort(Struct, array_like=True, gc=False):
    number: int
    deadline: int
    cohort: Cohort
    size: int = 0
    held: list[tuple[int, int]] = []
    """The arm and metric of each event that waits for it to close."""


class EnrolmentState(Struct, array_like=True, gc=False):
    """A run's, with `assignment = "exposures"`."""

    recent_split: list[float]
    """Enrolments by arm, with older ones fading."""
    new_units: dict[int, list[int]] = {}
    """By phase and then by arm."""
    filling: dict[int, OpenCohort] = {}
    """By the kind of unit that each takes."""
    first_cohort: int = 0
    """Enrolments in earlier ones have ended."""
    next_cohort: int = 0
    block_exposures: int = 0
    block_movers: set[int] = set()
    reshuffles: int = 0
    barred_arms: list[int] = []
    now: int = LONG_AGO
    recent_controls: bytes = b""
    recent_treatments: bytes = b""
    """The sizes of those two parts of the latest cohorts."""
    is_one_arm_at_a_time: bool = False

    exposures: int = 0
    changes: int = 0
    """Exposures that showed a unit in another arm than before."""
    first_exposure: int = LONG_AGO
    last_exposure: int = LONG_AGO
    last_match: int = LONG_AGO
    matched: int = 0
    named: int = 0
    """Events that named this experiment."""
    joined_before: int | None = None
    """The shard's count of joined events at the first exposure."""

    @classmethod
    def of(cls, arms: int) -> Self:
        return cls([0.0] * arms)

    @property
    def units(self) -> list[int]:
        """By arm."""
        return [sum(by_phase) for by_phase in zip(*self.new_units.values(), strict=True)] or [0] * len(
            self.recent_split
        )

    @property
    def waiting(self) -> int:
        return sum(len(each.held) for each in self.filling.values())

    def note_closed(self, sizes: list[int]) -> None:
        size = sum(sizes)
        kept = 1 - size / _SPLIT_MEMORY_UNITS
        self.recent_split = [old * kept + new for old, new in zip(self.recent_split, sizes, strict=True)]
        self.recent_controls = self.recent_controls[1 - _RECENT_COHORTS :] + bytes([sizes[0]])
        self.recent_treatments = self.recent_treatments[1 - _RECENT_COHORTS :] + bytes([size - sizes[0]])
        self.is_one_arm_at_a_time = _one_arm_at_a_time(self.recent_controls, self.recent_treatments)


def _one_arm_at_a_time(controls: bytes, treatments: bytes) -> bool:
    """Whether the cohorts have only one arm among them, or under half as many have both as chance would give."""
    cohorts = len(controls)
    mixed = cohorts - controls.count(0) - treatments.count(0)
    if 2 * mixed >= cohorts:
        return False
    if cohorts in (controls.count(0), treatments.count(0)):
        return cohorts == _RECENT_COHORTS
    sizes = np.frombuffer(controls, np.uint8) + np.frombuffer(treatments, np.uint8)
    share = sum(treatments) / int(sizes.sum())
    expected = float((1 - share**sizes - (1 - share) ** sizes).sum())
    return expected >= _FEWEST_MIXED_EXPECTED and 2 * mixed < expected


class Disused(Struct, array_like=True, gc=False):
    """The cohorts [first, end) of one run."""

    slot: int
    first: int
    end: int


class ClosedCohorts:
    """Each is a row, which only an event reads. Those in `disused` are deleted a few at a time."""

    _decode = msgspec.msgpack.Decoder(Cohort).decode

    def __init__(self, rows: Rows, disused: list[Disused]) -> None:
        self._rows, self._disused = rows, disused

    def get(self, slot: int, number: int, period_owner: int) -> Cohort:
        cohort: Cohort = ClosedCohorts._decode(self._rows[_key(slot, number)])
        return cohort if cohort.period_owner == period_owner else Cohort(period_owner, cohort.sizes)

    def put(self, slot: int, number: int, cohort: Cohort) -> None:
        self._rows.put(_key(slot, number), msgspec.msgpack.encode(cohort))

    def discard(self, slot: int, first: int, end: int) -> None:
        if first < end:
            self._disused.append(Disused(slot, first, end))

    def save(self) -> None:
        allowance = _DELETED_AT_ONCE
        while self._disused and allowance:
            cohorts = self._disused[-1]
            numbers = range(cohorts.first, cohorts.end)[:allowance]
            for number in numbers:
                self._rows.delete(_key(cohorts.slot, number))
            cohorts.first, allowance = numbers.stop, allowance - len(numbers)
            if cohorts.first == cohorts.end:
                self._disused.pop()


def _key(slot: int, number: int) -> bytes:
    return COHORT + _KEY.pack(slot, number)
