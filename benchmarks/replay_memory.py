"""The peak memory and CPU time of `armwatch replay` on a large topic.

    python -m benchmarks.replay_memory --broker 127.0.0.1:9092 [--shape exposures] [-- --by platform]

The topic is filled the first time, and left on the broker for the next.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from confluent_kafka.admin import NewTopic

from streams.config.kafka import Connection
from streams.kafka.cluster import Cluster
from streams.kafka.watermarks import describe

_NAME = "replay-memory"
_EXPERIMENTS = 30
_START_MS = 1_700_000_000_000
_BATCH = 100_000
_ARMS = b"control", b"treatment"
_PLATFORMS = b"android", b"ios", b"web"
_EVENT = b'{"experiment":"exp-%d","arm":"%s","time":%d,"id":"e%x","unit":"u%x","platform":"%s"}'
_EXPOSURE = b'{"kind":"exposure","experiment":"exp-%d","arm":"%s","time":%d,"unit":"u%x"}'
_JOINED = b'{"time":%d,"id":"e%x","unit":"u%x","platform":"%s"}'


def events(numbers: range, total: int, rng: np.random.Generator) -> Iterator[bytes]:
    """The worst case for memory: each has an id and a unit of its own."""
    for number, arm in zip(numbers, rng.integers(2, size=len(numbers)).tolist(), strict=True):
        yield _EVENT % (number % _EXPERIMENTS, _ARMS[arm], _START_MS + number, number, number, _PLATFORMS[number % 3])


def exposures(numbers: range, total: int, rng: np.random.Generator) -> Iterator[bytes]:
    """A hundred for each joined event, and nine in ten of them repeats."""
    arms = np.random.default_rng(0).integers(2, size=total // 10)
    units = rng.integers(len(arms), size=len(numbers))
    for number, unit, arm in zip(numbers, units.tolist(), arms[units].tolist(), strict=True):
        if number % 101:
            yield _EXPOSURE % (unit % _EXPERIMENTS, _ARMS[arm], _START_MS + number, unit)
        else:
            yield _JOINED % (_START_MS + number, number, unit, _PLATFORMS[unit % 3])


def fill(cluster: Cluster, topic: str, shape: str, total: int) -> None:
    cluster.admin.create_topics([NewTopic(topic, 8)])[topic].result()
    producer = cluster.producer({"linger.ms": 100, "queue.buffering.max.messages": 0})
    make, rng = {"events": events, "exposures": exposures}[shape], np.random.default_rng(1)
    for start in range(0, total, _BATCH):
        for value in make(range(start, min(start + _BATCH, total)), total, rng):
            producer.produce(topic, value)
        producer.flush()


def measure(broker: str, topic: str, shape: str, flags: list[str]) -> str:
    with tempfile.TemporaryDirectory() as folder:
        config, output = Path(folder, "armwatch.toml"), Path(folder, "result.json")
        join = "true" if shape == "exposures" else "false"
        config.write_text(f'[sources.{topic}]\njoin = {join}\n[defaults]\nassignment = "{shape}"')
        command = [sys.executable, "-m", "streams.cli", "replay", "--broker", broker, "--name", _NAME, "--json"]
        with output.open("w") as file:
            process = subprocess.Popen([*command, "--config", config, *flags], stdout=file)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit("replay failed")
        result = json.loads(output.read_text())
    counted = sum(sum(each["counts"].values()) for status in result["status"] for each in status["comparisons"])
    peak_mib = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    cpu_s = usage.ru_utime + usage.ru_stime
    return f"{result['read']} records, {counted} events counted: at most {peak_mib:.0f} MiB, {cpu_s:.0f} s of CPU"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--broker", required=True)
    parser.add_argument("--shape", choices=["events", "exposures"], default="events")
    parser.add_argument("--records", type=int, default=20_000_000)
    parser.add_argument("flags", nargs="*", help="for replay")
    arguments = parser.parse_args()
    cluster = Cluster(Connection(arguments.broker), _NAME)
    topic = f"{_NAME}-{arguments.shape}-{arguments.records}"
    if not describe(cluster, [topic]):
        fill(cluster, topic, arguments.shape, arguments.records)
    print(measure(arguments.broker, topic, arguments.shape, arguments.flags))


if __name__ == "__main__":
    main()
