"""A real Apache Kafka node on loopback, which is a whole cluster unless its settings say otherwise."""

import logging
import socket
import subprocess
import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from streams.children import child
from streams.dev.java import KAFKA_VERSION, class_path, find_java
from streams.errors import Failure, InputError

log = logging.getLogger(__name__)

HOST = "127.0.0.1"
_START_S = 120
_STOP_S = 3
_READY = "Kafka Server started"
QUICK_START = "-XX:TieredStopAtLevel=1"
"""Leaves out the optimising compiler, which costs a short-lived broker more than it saves."""


class LocalBroker:
    """Listens on `port`, and its controller on the next. `folder` keeps the data from one start to the next."""

    def __init__(
        self,
        folder: Path,
        port: int,
        settings: Mapping[str, str] | None = None,
        format_options: Sequence[str] = (),
        *,
        cluster_id: str | None = None,
        java_options: Sequence[str] = ("-Xmx1g", QUICK_START),
    ) -> None:
        self.address = f"{HOST}:{port}"
        self.port = port
        self._folder = folder.resolve()
        self._settings = _single_node(self._folder, port) | dict(settings or {})
        self._format_options = ["-t", cluster_id or new_cluster_id(), *format_options]
        self._java_options = [*java_options, "-XX:+UseSerialGC", "-Djava.net.preferIPv4Stack=true"]
        self.log_file = self._folder / "kafka.log"
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        for port in self.port, self.port + 1:
            if not _is_free(port):
                raise InputError(f"port {port} is in use; the local Kafka needs {self.port} and {self.port + 1}")
        java = [find_java(), *self._java_options, "-cp", class_path()]
        log.info("Starting Apache Kafka %s on %s", KAFKA_VERSION, self.address)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            properties = self._folder / "server.properties"
            properties.write_text("".join(f"{key}={_escaped(value)}\n" for key, value in self._settings.items()))
            self._format(java, properties)
            self._launch([*java, "kafka.Kafka", str(properties)])
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        self._cleanup.close()

    def _format(self, java: list[str], properties: Path) -> None:
        if not (self._folder / "data" / "meta.properties").exists():
            tool = [QUICK_START, "kafka.tools.StorageTool", "format", "-c", str(properties)]
            command = [*java, *tool, *self._format_options]
            done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
            if done.returncode:
                raise Failure(f"cannot format {self._folder}: {_cause(done.stdout + done.stderr)}")

    def _launch(self, command: list[str]) -> None:
        self.process = self._cleanup.enter_context(child(command, self.log_file, _STOP_S))
        deadline = time.monotonic() + _START_S
        while _READY not in (said := self.log_file.read_text(errors="replace")):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise Failure(f"Kafka did not start: {_cause(said)}")
            time.sleep(0.1)


def new_cluster_id() -> str:
    """Sixteen bytes in base 64, whose last letter holds only two bits."""
    return uuid.uuid4().hex[:21] + "A"


def free_port(count: int = 2) -> int:
    """The first of `count` consecutive free ports, below the range that outgoing connections take theirs from."""
    while True:
        port = 10_000 + uuid.uuid4().int % 22_000
        if all(_is_free(port + offset) for offset in range(count)):
            return port


def _cause(output: str) -> str:
    lines = output.strip().splitlines() or ["it said nothing"]
    return next((line for line in reversed(lines) if "Exception" in line and not line.startswith("\t")), lines[-1])


def _is_free(port: int) -> bool:
    try:
        socket.create_server((HOST, port)).close()
    except OSError:
        return False
    return True


def _escaped(value: str) -> str:
    """Java reads a properties file as Latin-1, with escapes."""
    units = memoryview(value.encode("utf-16")[2:]).cast("H")
    return "".join(chr(unit) if 32 <= unit < 127 and unit != ord("\\") else f"\\u{unit:04x}" for unit in units)


def _single_node(folder: Path, port: int) -> dict[str, str]:
    return {
        "process.roles": "broker,controller",
        "node.id": "1",
        "controller.quorum.voters": f"1@{HOST}:{port + 1}",
        "controller.listener.names": "CONTROLLER",
        "listeners": f"PLAINTEXT://{HOST}:{port},CONTROLLER://{HOST}:{port + 1}",
        "advertised.listeners": f"PLAINTEXT://{HOST}:{port}",
        "log.dirs": str(folder / "data"),
        # A consumer that came first would otherwise create one of armwatch's topics, with the wrong settings.
        "auto.create.topics.enable": "false",
        "group.initial.rebalance.delay.ms": "0",
        "offsets.topic.num.partitions": "1",
        "offsets.topic.replication.factor": "1",
        "transaction.state.log.num.partitions": "1",
        "transaction.state.log.replication.factor": "1",
        "transaction.state.log.min.isr": "1",
        "log.cleaner.dedupe.buffer.size": str(16 << 20),
    }
