"""What a shard has to say. `streams.output.rendering` puts it into words and JSON."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streams.model.arrays import Structs
from streams.model.messages import Heartbeat
from streams.model.settings import Settings

READING = np.dtype(
    [
        ("time", "<i8"),
        ("control", "<i8"),
        ("treatment", "<i8"),
        # The latest phase in which the comparison has an event, and its counts there.
        ("phase", "<i8"),
        ("phase_control", "<i8"),
        ("phase_treatment", "<i8"),
        ("ratio", "<f8"),
        ("expected", "<f8"),  # in baseline mode
        ("log_e", "<f8"),
        ("peak", "<f8"),  # the greatest log_e so far that was not held, and at least 0
    ]
)
"""One comparison after one evaluation."""


Tallies = dict[str, dict[str, int]]
"""A shard's totals since it began: items `read`, `ignored` outside any run, and `rejected`, each by reason."""


class RunName(NamedTuple):
    experiment: str
    number: int
    settings: Settings


class Trace(NamedTuple):
    """Readings of one comparison."""

    run: RunName
    arm: int
    metric: int
    readings: Structs


class ComparisonStatus(NamedTuple):
    trace: Trace
    stopped: bool
    held: str | None


class Status(NamedTuple):
    run: RunName
    declared: bool
    state: str
    reason: str | None
    as_of: int | None
    ignored: dict[str, int]
    late: int
    without_unit: int
    unknown_arms: dict[str, int]
    exposures: list[int]
    split_mismatch: bool
    stops: dict[int, bool]
    """For each stopped arm, whether its decision was in shadow."""
    comparisons: list[ComparisonStatus]


class Reject(NamedTuple):
    reason: str
    detail: str
    topic: str
    partition: int
    offset: int


@dataclass
class Reports:
    decisions: list[Trace] = field(default_factory=list)
    estimates: list[Trace] = field(default_factory=list)
    statuses: list[Status] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    heartbeat: Heartbeat | None = None
