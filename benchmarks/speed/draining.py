"""How long a whole process takes to get through a backlog."""

import re
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.speed.workload import MAPPING, Backlog
from streams import wallclock
from streams.children import child
from streams.config.file import Config
from streams.config.kafka import Connection
from streams.dev.java import KAFKA_VERSION, class_path, find_java
from streams.experiments.following import Follower
from streams.experiments.view import StatusView
from streams.kafka.cluster import Cluster
from streams.kafka.topics import ensure_own_topics, plan_topics

_PEER_LIMIT_S = 300


class Drain(NamedTuple):
    events: int
    seconds: float
    peak_mb: float
    stopped: int

    @property
    def rate(self) -> float:
        return self.events / self.seconds


@contextmanager
def workers(broker: str, config: str, count: int = 1) -> Iterator[tuple[Cluster, list[psutil.Process]]]:
    """Under a new name, with the topics already made."""
    cluster = Cluster(Connection(broker), f"bench-{uuid.uuid4().hex[:8]}")
    ensure_own_topics(cluster, Config())
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        (Path(folder) / "c.toml").write_text(config)
        where = ["--broker", broker, "--name", cluster.name, "--config", f"{folder}/c.toml", "--state-dir", folder]
        command = [sys.executable, "-m", "streams.cli", "run", *where]
        started = [stack.enter_context(child(command, Path(folder) / f"{n}.log", 10)) for n in range(count)]
        yield cluster, [psutil.Process(process.pid) for process in started]
    for future in cluster.admin.delete_topics([plan.name for plan in plan_topics(cluster.name, 1)]).values():
        future.result()


def armwatch(broker: str, backlog: Backlog, settings: str = "", count: int = 1) -> Drain:
    mapping = "".join(f'{key} = "{path}"\n' for key, path in MAPPING.items() if backlog.nested)
    with workers(broker, f"[defaults]\n{settings}\n[sources.{backlog.topic}]\n{mapping}", count) as (
        cluster,
        processes,
    ):
        started, view = time.monotonic(), StatusView()
        with closing(Follower(cluster, ["heartbeats"])) as follower:
            while not _has_counted(view, backlog.events):
                assert all(process.status() != psutil.STATUS_ZOMBIE for process in processes), "a worker exited"
                follower.feed(view, 0.05)
        seconds, peak = time.monotonic() - started, max(_peak_mb(process.pid) for process in processes)
        view = StatusView.read(cluster)
    counts = {name: status["comparisons"][0]["counts"] for name, status in view.statuses(wallclock.now()).items()}
    assert counts == backlog.counts, "the counts are wrong"
    return Drain(backlog.events, seconds, peak, len(view.decisions))


def peer(command: list[str], broker: str, backlog: Backlog) -> Drain:
    with tempfile.TemporaryDirectory() as folder:
        log, started, peak = Path(folder) / "log", time.monotonic(), 0.0
        with child(
            [*command, broker, backlog.topic, str(backlog.events), str(_PEER_LIMIT_S), folder], log, 0
        ) as process:
            while process.poll() is None:
                peak = max(peak, _peak_mb(process.pid))
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.1)
            seconds = time.monotonic() - started
        score = re.search(r"handled (\d+) stopped (\d+)", log.read_text())
        # Its first stage runs ahead of its second, so a part of a backlog would understate its rate.
        assert score and int(score[1]) >= backlog.events, f"{command} did not finish: {log.read_text()[-3000:]}"
        return Drain(backlog.events, seconds, peak, int(score[2]))


def compile_streams(folder: Path) -> list[str]:
    """The Java command, less the class's name."""
    jars = class_path(f"org.apache.kafka:kafka-streams:{KAFKA_VERSION}+org.apache.commons:commons-math3:3.6.1")
    source = Path(__file__).parents[1] / "peers" / "Streams.java"
    subprocess.run(["javac", "-cp", jars, "-d", folder, source], check=True)
    return [find_java(), "-Xmx1g", "-cp", f"{jars}:{folder}"]


def _has_counted(view: StatusView, events: int) -> bool:
    beats = view.heartbeats()
    return sum(beat["read"] for beat in beats) == events and not any(beat["as_of_by_lateness"] for beat in beats)


def _peak_mb(pid: int) -> float:
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0
