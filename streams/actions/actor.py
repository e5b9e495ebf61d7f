"""The process of `armwatch act`. Of several, one acts and the rest stand by."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from threading import Thread
from typing import NoReturn

from confluent_kafka import Consumer

from streams import wallclock
from streams.actions.jobs import Job, LookAtFlag, Record
from streams.actions.notices import NoticeScheduler
from streams.actions.performer import Performer, describe
from streams.actions.scheduler import ActionScheduler
from streams.errors import Failure
from streams.experiments.following import Follower
from streams.experiments.view import KINDS, StatusView
from streams.kafka.cluster import Cluster, explain, is_forbidden
from streams.kafka.stranding import StrandingCheck
from streams.kafka.watermarks import Unreadable
from streams.model.time import SECOND

log = logging.getLogger(__name__)

_THREADS_PER_ACTION = 16
_HEARTBEAT_EVERY_US = 5 * SECOND
_NOTICES_EVERY_US = SECOND


class Actor:
    def __init__(self, cluster: Cluster, performer: Performer, most_per_hour: int, dry_run: bool) -> None:
        self._cluster = cluster
        self._performer = performer
        self._most_per_hour = most_per_hour
        self._dry_run = dry_run
        # Each action has threads of its own, so that one that hangs delays no other.
        self._pools: dict[str, ThreadPoolExecutor] = defaultdict(partial(ThreadPoolExecutor, _THREADS_PER_ACTION))
        self._fatal: Exception | None = None
        self._group: Consumer | None = None
        self._stranding = StrandingCheck(cluster)

    def run(self) -> NoReturn:
        if not self._dry_run:
            self._group = self._join()
        try:
            while True:
                if self._leads(wait_s=0.1):
                    try:
                        self._lead()
                    except Unreadable as error:
                        log.warning("Waiting for Kafka: %s", error)
                elif self._group is not None and self._stranding.finds(self._group):
                    stranded, self._group = self._group, self._join()
                    stranded.close()
        finally:
            self._drain()
            if self._group is not None:
                self._group.close()

    def _join(self) -> Consumer:
        timing = {"session.timeout.ms": 6000, "heartbeat.interval.ms": 1000, "fetch.wait.max.ms": 500}
        group = self._cluster.consumer({"group.id": self._cluster.topic("act"), **timing})
        group.subscribe([self._cluster.topic("actions")])
        return group

    def _leads(self, wait_s: float = 0) -> bool:
        """The group has one partition to give out, and whoever holds it acts."""
        if self._group is None:
            return True
        for message in self._group.consume(1000, wait_s):
            if (error := message.error()) and is_forbidden(error):
                raise Failure(explain(error))
        return bool(self._group.assignment())

    def _lead(self) -> None:
        view = StatusView()
        with closing(Follower(self._cluster, KINDS)) as follower:
            while self._leads() and not follower.caught_up:
                follower.feed(view, 0.1)
            log.info("Waiting for decisions%s", " (a dry run: nothing will change)" if self._dry_run else "")
            self._act(view, self._rounds(follower, view))
        log.info("Standing by")
        self._drain()

    def _rounds(self, follower: Follower, view: StatusView) -> Iterator[int]:
        """The time of each round, for as long as this process leads."""
        while follower.caught_up and self._leads():
            follower.feed(view, 0.1)
            if self._fatal:
                raise self._fatal
            yield wallclock.now()

    def _act(self, view: StatusView, rounds: Iterator[int]) -> None:
        actions = ActionScheduler(view, self._performer.switches, self._most_per_hour)
        notices = NoticeScheduler(view, self._cluster.name)
        heartbeat = Thread()
        heartbeat_due = notices_due = 0
        for now in rounds:
            for job in actions.due(now):
                self._begin(job)
            if now >= notices_due:
                notices_due = now + _NOTICES_EVERY_US
                for job in notices.due(now):
                    self._begin(job)
            if now >= heartbeat_due and not self._dry_run and not heartbeat.is_alive():
                heartbeat_due = now + _HEARTBEAT_EVERY_US
                # A daemon, so that one which waits out an outage does not hold up the exit.
                heartbeat = Thread(target=self._or_fatal, args=[self._performer.send_heartbeat], daemon=True)
                heartbeat.start()

    def _begin(self, job: Job) -> None:
        if self._dry_run:
            _rehearse(job)
        else:
            self._pools[job.task.outcome.action].submit(self._or_fatal, partial(self._carry_out, job))

    def _carry_out(self, job: Job) -> None:
        self._performer.carry_out(job)
        job.task.running = False

    def _or_fatal(self, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as error:
            self._fatal = error

    def _drain(self) -> None:
        """Let what has begun be recorded."""
        for pool in self._pools.values():
            pool.shutdown(cancel_futures=True)
        self._pools.clear()


def _rehearse(job: Job) -> None:
    task = job.task
    if isinstance(job, Record):
        log.info("%s: %s: %s", describe(task.outcome), task.outcome.state, task.outcome.detail)
    elif not isinstance(job, LookAtFlag):
        log.info("%s: dry run: would act", describe(task.outcome))
        task.close("skipped", "a dry run", wallclock.now())
    task.running = False
