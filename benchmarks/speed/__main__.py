"""Prints each figure as the median of several runs."""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.speed import draining, functions, live, workload
from benchmarks.speed.draining import Drain
from streams.formats.config import Connection
from streams.kafka.cluster import Cluster
from streams.kafka.local import LocalBroker, free_port

PARTS = ["peers", "shapes", "large", "live", "functions"]
PEER, FAUST = "Kafka Streams, each unit once (the peer)", "A plain Faust agent, on a fortieth"


class Bench:
    def __init__(self, broker: str, folder: Path, options: argparse.Namespace) -> None:
        self.broker, self.folder, self.options = broker, folder, options
        self.cluster = Cluster(Connection(broker), "bench")
        self.backlog = cache(lambda *shape: workload.fill(self.cluster, *shape))
        self.usual = (options.events, 100, False)
        self.drains: dict[str, Drain] = {}
        self.targets: list[tuple[str, str, str]] = []

    def median(self, measure: Callable[[], float]) -> float:
        return statistics.median(measure() for _ in range(self.options.runs))

    def drain(self, name: str, measure: Callable[[], Drain]) -> Drain:
        if name not in self.drains:
            runs = sorted((measure() for _ in range(self.options.runs)), key=lambda run: run.rate)
            found = self.drains[name] = runs[len(runs) // 2]
            spread = f"{runs[0].rate:,.0f} to {runs[-1].rate:,.0f}"
            print(f"| {name} | {found.rate:,.0f} | {spread} | {found.peak_mb:,.0f} | {found.stopped} |", flush=True)
        return self.drains[name]

    def ours(self, name: str = "armwatch", shape: tuple[int, int, bool] | None = None, **options: object) -> Drain:
        return self.drain(name, lambda: draining.armwatch(self.broker, self.backlog(*(shape or self.usual)), **options))

    def peer(self, name: str, command: list[str], fewer_by: int = 1) -> Drain:
        backlog = self.backlog(self.options.events // fewer_by, 100, False)
        return self.drain(name, lambda: draining.peer(command, self.broker, backlog))

    def peers(self) -> None:
        ours, java = self.ours(), draining.compile_streams(self.folder)
        python = [sys.executable, "-m"]
        self.peer("librdkafka and orjson, read and parse only", [*python, "benchmarks.peers.read_librdkafka"])
        self.peer("aiokafka and orjson, read and parse only", [*python, "benchmarks.peers.read_aiokafka"])
        self.peer("Kafka Streams", [*java, "Streams"])
        self.peer(PEER, [*java, "-Dunits=true", "Streams"])
        self.peer("Quix Streams, on half the events", [self.options.quix_python, "-m", "benchmarks.peers.quix"], 2)
        self.peer(FAUST, [*python, "benchmarks.peers.plain_faust"], 40)
        every = self.ours('armwatch, `estimates = "all"`', settings='estimates = "all"')
        self.targets += [
            ("Draining the backlog", f"{ours.rate / self.drains[PEER].rate:.1f} × the peer", "3"),
            ("The same", f"{ours.rate / self.drains[FAUST].rate:.0f} × plain Faust", "30"),
            ('With `estimates = "all"`', f"{every.rate / self.drains[FAUST].rate:.0f} × plain Faust", "10"),
        ]

    def shapes(self) -> None:
        ours = self.ours()
        for name, shape in {
            "10,000 experiments": (10_000, False),
            "one experiment": (1, False),
            "a mapping": (100, True),
        }.items():
            share = self.ours(f"armwatch, {name}", (self.options.events, *shape)).rate / ours.rate
            self.targets.append((f"With {name}", f"{share:.2f} × that rate", "0.5"))
        self.ours("armwatch, two workers", count=2)

    def large(self) -> None:
        ours, large = self.ours(), self.ours("armwatch, ten times the events", (10 * self.options.events, 100, False))
        found = f"{large.seconds / ours.seconds:.1f} × the time, {large.peak_mb:.0f} MB"
        self.targets.append(("Ten times the events", found, "12, 1 GB"))

    def live(self) -> None:
        p99 = self.median(lambda: float(np.quantile(live.decision_delays(self.cluster), 0.99)))
        idle = self.median(lambda: live.idle_share_of_a_core(self.cluster))
        self.targets += [
            ("From event to decision at 10,000 events/s, p99", f"{p99:.2f} s, {p99 / 4:.2f} × the floor", "1.25"),
            ("An idle worker with 1,000 experiments", f"{idle:.1%} of a core", "3%"),
        ]

    def functions(self) -> None:
        self.targets += [
            ("`monitor.compare` on arrays", f"{self.median(functions.compare_speedup):.0f} × a `brentq` loop", "100"),
            ("`armwatch --help`", f"{self.median(functions.help_slowdown):.1f} × `python -c pass`", "10"),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--events", type=int, default=2_000_000)
    parser.add_argument("--quix-python", default=sys.executable, help="An interpreter that has quixstreams.")
    options = parser.parse_args()
    # Peers leave it to the broker to create their inner topics.
    settings = {"auto.create.topics.enable": "true", "num.partitions": "8"}
    with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder) / "kafka", free_port(), settings) as broker:
        bench = Bench(broker.address, Path(folder), options)
        print("| Program | Events/s | Range | Peak MB | Harmless experiments stopped |\n|---|--:|--:|--:|--:|")
        for part in options.only:
            getattr(bench, part)()
        print("\n| What | Measured | Target |\n|---|---|---|")
        for row in bench.targets:
            print("|", " | ".join(row), "|")


main()
