"""Makes tests/fixtures/release1 by running release 1: `python -m tests.release1.record CHECKOUT [PART]...`.

CHECKOUT is a checkout of commit 64e6f66. The parts are `offline`, `killed` and `continued`. The tests never run this.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from confluent_kafka import TopicPartition

from streams.dev.broker import LocalBroker, free_port
from tests.actions.receiver import receiver
from tests.release1 import deployment
from tests.release1.clean_input import write_inputs
from tests.release1.deployment import events_of, items_read, send
from tests.release1.recorded import FOLDER
from tests.rig import Rig, wait_for

_REBUILT_OR_ONLY_LOGS = ("*.index", "*.timeindex", "LOG*", "lock", ".lock")


def save(name, document):
    (FOLDER / f"{name}.json").write_text(json.dumps(document, separators=(",", ":")) + "\n")


def record_offline(checkout, folder):
    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        return json.loads(subprocess.check_output([sys.executable, *arguments], cwd=checkout, env=environment))

    save("surface", run("-P", Path(__file__).with_name("surface.py")))
    for name, arguments in write_inputs(folder).items():
        save(name, run("-m", "streams.cli", *arguments))


def record_killed(checkout, folder):
    with LocalBroker(folder / "kafka", free_port(), deployment.BROKER_SETTINGS) as broker:

        def run(name):
            (folder / name).mkdir()
            with Rig(broker.address, folder / name, name=name) as rig:
                _run_until_killed(rig, _importing_from(checkout) + deployment.clock_set_to(hour=2))

        with ThreadPoolExecutor() as threads:
            list(threads.map(run, deployment.NAMES))
    paths = [*folder.glob("kafka/data/**/*"), *folder.glob("*/state/**/*")]
    with tarfile.open(deployment.ARCHIVE, "w:xz") as archive:
        for path in sorted(paths):
            if path.is_file() and not any(map(path.match, _REBUILT_OR_ONLY_LOGS)):
                archive.add(path, path.relative_to(folder))


def _run_until_killed(rig, before):
    def command(*arguments):
        assert rig.start(*arguments, before=before).wait(120) == 0

    def take_in(round_):
        wanted = items_read(rig)[0] + len(events_of(round_))
        send(rig, events_of(round_))
        wait_for(lambda: items_read(rig)[0] >= wanted, f"round {round_} to be committed")

    rig.create_topic(partitions=4, retention_ms="-1")
    with receiver(lambda *_: (200, {})) as (hook_url, _):
        deployment.configure(rig, hook_url, deployment.FLAGS_ON)
        command("experiments", "apply", str(rig.config))
        command("experiments", "restart", "restarted", "--at", "2024-03-01")
        worker = rig.worker(before=before)
        rig.wait_for_log(worker, "Watching")
        actor = rig.start("act", before=before)
        take_in(0)
        wait_for(lambda: [each["state"] for each in rig.read("actions")].count("done") == 2, "both actions")
        command("experiments", "end", "ended")
        wait_for(lambda: any(each["state"] == "ended" for each in rig.read("status")), "the end")
        actor.terminate()
        actor.wait()
    take_in(1)
    worker.terminate()  # RocksDB is written with no log, so only a clean exit puts so few rows on disk
    worker.wait()
    assert items_read(rig)[1]

    worker = rig.worker(before=before + _STOP_COMMITTING.format(signal=str(rig.folder / "stop")))
    take_in(2)
    (rig.folder / "stop").touch()
    rig.wait_for_log(worker, "not committing", count=2)
    committed = items_read(rig)
    send(rig, events_of(3))
    consumer = rig.cluster.consumer()
    wait_for(lambda: _has_read_all(rig, consumer), "round 3 to reach the shards' log")
    worker.kill()
    worker.wait()
    assert committed[1] and items_read(rig) == committed and len(rig.read("decisions")) == 1
    send(rig, events_of(4))


# Holds the worker in the instant before a commit, so that the kill finds it there.
_STOP_COMMITTING = """
import os, threading
from streams.worker.commit import Committer
commit = Committer.commit
def unless_stopped(*arguments):
    if os.path.exists({signal!r}):
        print("not committing", flush=True)
        threading.Event().wait()
    commit(*arguments)
Committer.commit = unless_stopped
"""


def _has_read_all(rig, consumer):
    committed = consumer.committed([TopicPartition(rig.topic, index) for index in range(4)], 30)
    return [max(each.offset, 0) for each in committed] == rig.watermarks().highs


def record_continued(checkout, folder):
    with deployment.carrying_on(folder, _importing_from(checkout)) as continued:
        for each in continued.values():
            each.wait_until_done()
        first = continued[deployment.NAMES[0]]
        published = {name: each.published() for name, each in continued.items()}
        save("continued", {"published": published, "printed": first.printed(), "served": first.served()})


def _importing_from(checkout):
    return f"import sys\nsys.path.insert(0, {str(checkout)!r})\n"


if __name__ == "__main__":
    parts = {"offline": record_offline, "killed": record_killed, "continued": record_continued}
    for part in sys.argv[2:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(sys.argv[1]).resolve(), Path(scratch))
