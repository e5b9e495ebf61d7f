"""Prints each figure as the median of several runs."""

import argparse
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.speed import draining, functions, live, workload
from benchmarks.speed.draining import Drain
from streams.config.kafka import Connection
from streams.dev.broker import LocalBroker, free_port
from streams.kafka.cluster import Cluster

PARTS = ["peers", "shapes", "large", "live", "functions"]
OURS, TWO, LARGE = "armwatch", "armwatch, two workers", "armwatch, ten times the events"
EVERY = 'armwatch, `estimates = "all"`'
PEER, FAUST = "Kafka Streams, each unit once (the peer)", "A plain Faust agent, on a fortieth of the events"
SHAPES = {
    "10,000 experiments": {"experiments": 10_000},
    "one experiment": {"experiments": 1},
    "a mapping": {"nested": True},
}
_WARM_UPS = 2  # for the broker's compiler

Programs = dict[str, Callable[[], Drain]]


class Bench:
    def __init__(self, broker: str, folder: Path, options: argparse.Namespace) -> None:
        self.broker, self.folder, self.options = broker, folder, options
        self.cluster = Cluster(Connection(broker), "bench")
        self._fill = cache(lambda *shape: workload.fill(self.cluster, *shape))
        self.targets: list[tuple[str, str, str]] = []

    def backlog(self, scale: float = 1, experiments: int = 100, nested: bool = False) -> workload.Backlog:
        return self._fill(round(self.options.events * scale), experiments, nested)

    def programs(self) -> Programs:
        def ours(backlog: workload.Backlog, **options: object) -> Callable[[], Drain]:
            return partial(draining.armwatch, self.broker, backlog, **options)

        def peer(*command: str, scale: float = 1) -> Callable[[], Drain]:
            return partial(draining.peer, list(command), self.broker, self.backlog(scale))

        found = {OURS: ours(self.backlog())}
        if "peers" in self.options.only:
            java, python = draining.compile_streams(self.folder), [sys.executable, "-m"]
            found |= {
                PEER: peer(*java, "-Dunits=true", "Streams"),
                TWO: ours(self.backlog(), count=2),
                "Kafka Streams": peer(*java, "Streams"),
                "Quix Streams, on a quarter of the events": peer(
                    self.options.quix_python, "-m", "benchmarks.peers.quix", scale=1 / 4
                ),
                FAUST: peer(*python, "benchmarks.peers.plain_faust", scale=1 / 40),
                "librdkafka and orjson, read and parse only": peer(*python, "benchmarks.peers.read_librdkafka"),
                "aiokafka and orjson, read and parse only": peer(*python, "benchmarks.peers.read_aiokafka"),
                EVERY: ours(self.backlog(), settings='estimates = "all"'),
            }
        if "shapes" in self.options.only:
            found |= {f"armwatch, {name}": ours(self.backlog(**shape)) for name, shape in SHAPES.items()}
        if "large" in self.options.only:
            found[LARGE] = ours(self.backlog(10))
        return found

    def drain(self) -> None:
        """Programs take turns, because the speed of a shared machine drifts."""
        programs, runs, medians = self.programs(), defaultdict(list), {}
        for _ in range(_WARM_UPS):
            programs[OURS]()
        for _ in range(self.options.runs):
            for name, program in programs.items():
                runs[name].append(program())
                print(f"{name}: {runs[name][-1].rate:,.0f} events/s", file=sys.stderr)
        print("| Program | Events/s | Range | Peak MB | Harmless experiments stopped |\n|---|--:|--:|--:|--:|")
        for name, own in runs.items():
            own.sort(key=lambda run: run.rate)
            median = medians[name] = own[len(own) // 2]
            spread, peak = f"{own[0].rate:,.0f} to {own[-1].rate:,.0f}", max(run.peak_mb for run in own)
            print(f"| {name} | {median.rate:,.0f} | {spread} | {peak:,.0f} | {median.stopped} |", flush=True)
        self._compare(medians)

    def _compare(self, medians: dict[str, Drain]) -> None:
        for what, name, other, other_in_words, target in [
            ("Draining the backlog", OURS, PEER, "the peer", "3"),
            ("The same, with two workers", TWO, PEER, "the peer", ""),
            ("One worker against plain Faust", OURS, FAUST, "plain Faust", "30"),
            ('With `estimates = "all"`', EVERY, FAUST, "plain Faust", "10"),
            *((f"With {shape}", f"armwatch, {shape}", OURS, "the usual rate", "0.5") for shape in SHAPES),
        ]:
            if name in medians and other in medians:
                self.targets.append(
                    (what, f"{medians[name].rate / medians[other].rate:.3g} × {other_in_words}", target)
                )
        if large := medians.get(LARGE):
            found = f"{large.seconds / medians[OURS].seconds:.1f} × the time, {large.peak_mb:.0f} MB"
            self.targets.append(("Ten times the events", found, "12, 1 GB"))

    def median(self, measure: Callable[[], float]) -> float:
        return statistics.median(measure() for _ in range(self.options.runs))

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
        if {"peers", "shapes", "large"} & set(options.only):
            bench.drain()
        if "live" in options.only:
            bench.live()
        if "functions" in options.only:
            bench.functions()
        print("\n| What | Measured | Target |\n|---|---|---|")
        for row in bench.targets:
            print("|", " | ".join(row), "|")


main()
