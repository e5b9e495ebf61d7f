"""Performs due actions, and records each outcome in Kafka. Of several processes, one acts and the rest stand by."""

import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import NoReturn

import orjson
from confluent_kafka import Consumer

from streams import wallclock
from streams.actions.base import ActionFailed, BaseAction, Stop
from streams.actions.scheduler import ActionScheduler, Task
from streams.errors import Failure, InputError
from streams.experiments import life_cycle
from streams.experiments.catalog import declare, read_definitions
from streams.experiments.following import Follower
from streams.experiments.view import KINDS, StatusView
from streams.kafka.cluster import Cluster, explain, is_forbidden
from streams.kafka.stranding import StrandingCheck
from streams.kafka.watermarks import Unreadable
from streams.kafka.writing import Outgoing, Sender
from streams.output.figures import Json

log = logging.getLogger(__name__)

_THREADS_PER_ACTION = 16


class Actor:
    def __init__(self, cluster: Cluster, actions: Mapping[str, BaseAction], most_per_hour: int, dry_run: bool) -> None:
        self._cluster, self._actions, self._most_per_hour, self._dry_run = cluster, actions, most_per_hour, dry_run
        self._sender = Sender(cluster, timeout_s=0)
        # Each action has threads of its own, so that one that hangs delays no other.
        self._pools: dict[str, ThreadPoolExecutor] = {}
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
        view, scheduler = StatusView(), None
        with closing(Follower(self._cluster, KINDS)) as follower:
            while self._leads():
                follower.feed(view, 0.1)
                if self._fatal:
                    raise self._fatal
                if scheduler is None and follower.caught_up:
                    scheduler = ActionScheduler(view, self._actions, self._most_per_hour)
                    log.info("Waiting for decisions%s", " (a dry run: nothing will change)" if self._dry_run else "")
                for task in scheduler.due(wallclock.now()) if scheduler else ():
                    self._begin(task, capped=bool(scheduler and scheduler.is_capped(task.decision)))
        log.info("Standing by")
        self._drain()

    def _begin(self, task: Task, capped: bool) -> None:
        task.running = True
        if task.action not in self._pools:
            self._pools[task.action] = ThreadPoolExecutor(_THREADS_PER_ACTION)
        stop = Stop(task.decision, task.flag, capped, partial(self._move_traffic, task.decision))
        self._pools[task.action].submit(self._carry_out, task, stop)

    def _carry_out(self, task: Task, stop: Stop) -> None:
        try:
            if task.state == "pending" and self._dry_run:
                task.state, task.detail = "dry run", "would act"
            elif task.state == "pending":
                if not task.attempts:
                    self._record(task)  # so that it counts against the cap even if we die now
                task.settle(self._attempt(task.action, stop), wallclock.now())
            self._record(task)
            where = f"{task.decision['experiment']}, arm {task.decision['arm']}"
            level = logging.INFO if task.state in ("done", "skipped", "dry run") else logging.WARNING
            log.log(level, "%s for %s: %s: %s", task.action, where, task.state, task.detail)
            task.running = False
        except Exception as error:
            self._fatal = error

    def _attempt(self, name: str, stop: Stop) -> str | ActionFailed:
        if name not in self._actions:
            return ActionFailed(f"the config of `armwatch act` has no [actions.{name}]")
        try:
            return self._actions[name].perform(stop)
        except ActionFailed as error:
            return error
        except (Failure, InputError) as error:
            return ActionFailed(str(error))
        except Exception as error:  # a fault in one action must not stop the others
            log.exception("Action %s failed unexpectedly", name)
            return ActionFailed(f"unexpected {type(error).__name__}: see the log of `armwatch act`")

    def _record(self, task: Task) -> None:
        if not self._dry_run:
            outcome = orjson.dumps(task.outcome(wallclock.now()))
            self._sender.deliver([Outgoing(self._cluster.topic("actions"), outcome, task.key.encode())])

    def _move_traffic(self, decision: Json) -> None:
        catalog, now = life_cycle.Catalog(read_definitions(self._cluster), {}), wallclock.now()
        declare(self._cluster, catalog, lambda catalog: life_cycle.move_to_control(catalog, decision, now))

    def _drain(self) -> None:
        """Let what has begun be recorded."""
        for pool in self._pools.values():
            pool.shutdown(cancel_futures=True)
        self._pools = {}
