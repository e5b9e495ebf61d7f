"""Backlogs of harmless experiments: 187-byte JSON events in lz4, on 8 partitions, each with its own id and unit."""

from dataclasses import dataclass

import numpy as np
from confluent_kafka.admin import NewTopic

from streams.kafka.cluster import Cluster
from streams.model.time import format_times

ARMS = ("control", "treatment")
_FIELDS = '"experiment":"%s","arm":"%s","time":"%s","id":"%016x","unit":"user-%016x"'
_PLAIN = "{" + _FIELDS + ',"metric":"crash","platform":"android","build":"5.12.0"}'
_NESTED = '{"context":{' + _FIELDS + '},"error":{"type":"crash"},"os":"android-14"}'
MAPPING = {name: f"context.{name}" for name in ("experiment", "arm", "time", "id", "unit")} | {"metric": "error.type"}


@dataclass(frozen=True)
class Backlog:
    topic: str
    events: int
    counts: dict[str, dict[str, int]]
    nested: bool


def event(experiment: str, arm: str, time: str, id_: int, unit: int, nested: bool = False) -> str:
    return (_NESTED if nested else _PLAIN) % (experiment, arm, time, id_, unit)


def create_topic(cluster: Cluster, topic: str) -> None:
    cluster.admin.create_topics([NewTopic(topic, 8)])[topic].result()


def fill(cluster: Cluster, events: int, experiments: int, nested: bool = False) -> Backlog:
    """The events span ten minutes, and their times have milliseconds."""
    topic, rng = f"backlog-{events}-{experiments}-{nested}", np.random.default_rng(0)
    create_topic(cluster, topic)
    producer = cluster.producer({"linger.ms": 100, "queue.buffering.max.messages": 0})
    names, totals = [f"exp-{number:05}" for number in range(experiments)], np.zeros((experiments, 2), int)
    for start in range(0, events, 100_000):
        size = min(100_000, events - start)
        which, arms = rng.integers(0, experiments, size), rng.integers(0, 2, size)
        np.add.at(totals, (which, arms), 1)
        times = format_times(1_800_000_000_000_000 - 10**14 + np.arange(start, start + size) * 600_000 // events * 1000)
        hashes = rng.integers(0, 2**63, (2, size)).tolist()
        for number, arm, time, id_, unit in zip(which.tolist(), arms.tolist(), times, *hashes, strict=True):
            value = event(names[number], ARMS[arm], f"{time[:-4]}Z", id_, unit, nested)
            producer.produce(topic, value, f"{names[number]}:{ARMS[arm]}")
        producer.flush()
    counts = {name: dict(zip(ARMS, row, strict=True)) for name, row in zip(names, totals.tolist(), strict=True)}
    return Backlog(topic, events, counts, nested)
