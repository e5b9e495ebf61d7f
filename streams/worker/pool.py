"""Several workers under one parent, with one HTTP address."""

import logging
import multiprocessing
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal, NoReturn

from streams.config.file import Config
from streams.kafka.cluster import Cluster
from streams.worker.cores import usable_cores
from streams.worker.folders import claim_folder
from streams.worker.process import OnStart, prepare, run_worker
from streams.worker.supervisor import Job, Supervisor

log = logging.getLogger(__name__)

_REPORT_EVERY_S = 0.1
_REPORT_LASTS_S = 2.0


class _Readiness:
    """In shared memory. A worker's report lapses by itself, so one that has died or frozen is not ready."""

    def __init__(self, workers: int) -> None:
        self._ready_until = multiprocessing.RawArray("d", workers)

    def all_ready(self) -> bool:
        return bool(min(self._ready_until) > time.monotonic())

    def keep_reporting(self, worker: int, is_ready: Callable[[], bool]) -> None:
        def report() -> NoReturn:
            while True:
                self._ready_until[worker] = time.monotonic() + _REPORT_LASTS_S if is_ready() else 0
                time.sleep(_REPORT_EVERY_S)

        threading.Thread(target=report, name="readiness", daemon=True).start()


def run_pool(
    cluster: Cluster, config: Config, processes: int | Literal["auto"], state_dir: Path, start_http: OnStart | None
) -> NoReturn:
    """`cluster` must not have connected yet: each child makes clients of its own."""

    def start_up() -> int:
        claim_folder(state_dir, cluster.name)  # so that a bad directory is one error, and not a crash loop
        return prepare(cluster, config)

    with Supervisor() as supervisor:
        shards = supervisor.call(start_up)
        workers = min(usable_cores(), shards) if processes == "auto" else processes
        if workers > shards:
            log.warning("There are only %d shards, so %d of the workers will only parse", shards, workers - shards)
        readiness = _Readiness(workers)

        def work(index: int) -> NoReturn:
            folder = claim_folder(state_dir, cluster.name)
            run_worker(cluster, config, shards, folder, partial(readiness.keep_reporting, index), lambda: None)

        jobs = [Job(f"Worker {index + 1}", partial(work, index)) for index in range(workers)]
        if start_http:
            jobs.append(Job("The HTTP server", partial(_serve, start_http, readiness), is_essential=False))
        supervisor.keep_running(jobs)


def _serve(start_http: OnStart, readiness: _Readiness) -> None:
    start_http(readiness.all_ready)
    threading.Event().wait()
