"""How long a whole process takes to get through a backlog."""

import json
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.speed.deployment import ARMWATCH, config_for, deployed
from benchmarks.speed.meter import Meter
from benchmarks.speed.workload import Backlog
from streams.children import child
from streams.dev.java import KAFKA_VERSION, class_path, find_java
from streams.model import codec

_PEER_LIMIT_S = 600
_FLINK_PARTS = ("clients:2.2.1", "connector-base:2.2.1", "statebackend-rocksdb:2.2.1", "connector-kafka:5.0.0-2.2")
_JARS = {
    "Streams": f"org.apache.kafka:kafka-streams:{KAFKA_VERSION}+org.apache.commons:commons-math3:3.6.1",
    # Without the `!`, the connector's list of versions would replace Flink's core with an older one.
    "Flink": "+".join(f"org.apache.flink:flink-{part}!" for part in _FLINK_PARTS),
}


class Drain(NamedTuple):
    records: int
    seconds: float
    cpu_s: float
    peak_mb: float
    stopped: int

    @property
    def rate(self) -> float:
        return self.records / self.seconds


def armwatch(broker: str, backlog: Backlog, processes: int | None, defaults: str = "") -> Drain:
    with config_for(backlog, defaults) as config, deployed(broker, config, processes) as deployment:
        deployment.wait_until_counted(backlog.records)
        meter = deployment.meter
        used = meter.seconds(), meter.cpu_s(), meter.peak_mb
        statuses = codec.to_plain(list(deployment.statuses().values()))
    check(statuses, backlog)
    return Drain(backlog.records, *used, sum(bool(status["stops"]) for status in statuses))


def replay(broker: str, backlog: Backlog) -> Drain:
    with config_for(backlog) as config, tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "armwatch.toml").write_text(config)
        command = [*ARMWATCH, "replay", "--broker", broker, "--config", f"{folder}/armwatch.toml", "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process, Meter(process.pid) as meter:
            result = json.loads(process.communicate()[0])
            used = meter.seconds(), meter.cpu_s(), meter.peak_mb
    check(result["status"], backlog)
    return Drain(backlog.records, *used, len(result["decisions"]))


def check(statuses: list[dict], backlog: Backlog) -> None:
    if backlog.joined_topic:
        enrolled = sum(status["enrolment"]["units"] for status in statuses)
        assert enrolled == backlog.population().enrolments, "the enrolments are wrong"
        assert sum(status["enrolment"]["matched"] for status in statuses), "no event was joined"
    else:
        counts = {status["experiment"]: status["comparisons"][0]["counts"] for status in statuses}
        assert counts == backlog.true_counts(), "the counts are wrong"


def peer(broker: str, backlog: Backlog, command: list[str]) -> Drain:
    with tempfile.TemporaryDirectory() as folder:
        log_file = Path(folder) / "log"
        arguments = [broker, backlog.topic, str(backlog.records), str(_PEER_LIMIT_S), folder]
        with child([*command, *arguments], log_file, 0) as process, Meter(process.pid) as meter:
            process.wait()
            used = meter.seconds(), meter.cpu_s(), meter.peak_mb
        said = log_file.read_text()
    score = re.search(r"handled (\d+) stopped (\d+)", said)
    # Its first stage runs ahead of its second, so a part of a backlog would understate its rate.
    assert score and int(score[1]) >= backlog.records, f"{command[-1]} did not finish: {said[-3000:]}"
    return Drain(backlog.records, *used, int(score[2]))


def java_peer(name: str, folder: Path, *options: str) -> list[str]:
    """The command. The parallel collector is Java's best for throughput."""
    return [find_java(), "-XX:+UseParallelGC", *options, "-cp", _compiled(name, folder), name]


@cache
def _compiled(name: str, folder: Path) -> str:
    jars = class_path(_JARS[name])
    source = Path(__file__).parents[1] / "peers" / f"{name}.java"
    subprocess.run(["javac", "-nowarn", "-cp", jars, "-d", folder, source], check=True)
    return f"{jars}:{folder}"
