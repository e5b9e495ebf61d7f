"""Carries out one job, on whichever thread it is given, and records the outcome in Kafka."""

import logging
from collections.abc import Callable, Mapping
from functools import partial

from streams import wallclock
from streams.actions.base import ActionFailed, BaseAction, Done, Notice, Receipt, Stop
from streams.actions.jobs import Job, LookAtFlag, Record, TryNotice, TryRestore, TryStop
from streams.actions.tasks import Task
from streams.errors import Failure, InputError
from streams.experiments import life_cycle
from streams.experiments.catalog import read_definitions, submit
from streams.experiments.life_cycle import Catalog, Change
from streams.experiments.view import ACT_KEY
from streams.kafka.cluster import Cluster
from streams.kafka.writing import Outgoing, Sender
from streams.model import codec
from streams.model.messages import ActHeartbeat, Decision, Outcome
from streams.model.time import Time
from streams.output.wording import link

log = logging.getLogger(__name__)


class Performer:
    def __init__(self, cluster: Cluster, actions: Mapping[str, BaseAction], public_url: str | None) -> None:
        self._cluster = cluster
        self._actions = actions
        self._public_url = public_url
        self._sender = Sender(cluster, timeout_s=0)
        self.switches = [name for name, action in actions.items() if action.switches]

    def carry_out(self, job: Job) -> None:
        task = job.task
        if isinstance(job, LookAtFlag):
            self._look(job)
            return
        if not isinstance(job, Record):
            if task.outcome.admitted:
                task.update(time=task.outcome.admitted)
                self._record(task)  # so that it counts against the cap even if we die now
            task.count_attempt(self._attempt(job), wallclock.now())
        self._record(task)
        level = logging.INFO if task.outcome.state in ("done", "skipped") else logging.WARNING
        log.log(level, "%s: %s: %s", describe(task.outcome), task.outcome.state, task.outcome.detail)

    def send_heartbeat(self) -> None:
        heartbeat = codec.encode(ActHeartbeat(wallclock.now(), self.switches))
        self._sender.deliver([Outgoing(self._cluster.topic("heartbeats"), heartbeat, ACT_KEY)])

    def _attempt(self, job: TryStop | TryRestore | TryNotice) -> Done | ActionFailed:
        name = job.task.outcome.action
        if name not in self._actions:
            return ActionFailed(f"the config of `armwatch act` has no [actions.{name}]")
        action = self._actions[name]
        try:
            if isinstance(job, TryStop):
                return action.on_stop(self._stop(job))
            if isinstance(job, TryRestore):
                return Done(action.restore(job.flag, job.receipts))
            return Done(action.on_notice(self._notice(job)))
        except Exception as error:  # a fault in one action must not stop the others
            return _as_failure(error, name)

    def _stop(self, job: TryStop) -> Stop:
        return Stop(
            decision=job.decision,
            flag=job.flag,
            capped=job.capped,
            move_traffic_to_control=partial(self._amend, life_cycle.move_to_control, job.decision),
            text=job.text,
            link=link(self._public_url, job.decision.experiment),
            receipt=job.task.outcome.receipt,
            keep=partial(self._keep, job.task),
        )

    def _notice(self, job: TryNotice) -> Notice:
        outcome = job.task.outcome
        return Notice(
            id=outcome.decision,
            notice=job.notice,
            experiment=outcome.experiment,
            run=outcome.run,
            time=outcome.time,
            text=job.text,
            link=link(self._public_url, outcome.experiment),
        )

    def _look(self, job: LookAtFlag) -> None:
        """It only says so. A person who turns a flag back on has the last word."""
        task, outcome = job.task, job.task.outcome
        try:
            is_served = self._actions[outcome.action].is_served(job.flag, job.decision)
            if is_served == (outcome.served_again is not None):
                return
            if is_served:
                self._amend(life_cycle.move_back, job.decision)
        except Exception as error:
            log.warning("%s: cannot tell if the flag is off: %s", describe(outcome), _as_failure(error, outcome.action))
            return
        task.update(served_again=wallclock.now() if is_served else None)
        self._record(task)
        log.warning("%s: the stopped arm is %s", describe(outcome), "being served again" if is_served else "off again")

    def _keep(self, task: Task, receipt: Receipt) -> None:
        task.update(receipt=receipt)
        self._record(task)

    def _record(self, task: Task) -> None:
        outcome = task.outcome
        self._sender.deliver([Outgoing(self._cluster.topic("actions"), codec.encode(outcome), outcome.key.encode())])

    def _amend(self, change: Callable[[Catalog, Decision, Time], list[Change]], decision: Decision) -> None:
        catalog = Catalog(read_definitions(self._cluster), {})
        submit(self._cluster, catalog, lambda latest, now: change(latest, decision, now), by="armwatch act")


def describe(outcome: Outcome) -> str:
    """For the log."""
    if outcome.purpose == "stop":
        return f"{outcome.action} for {outcome.experiment}, arm {outcome.arm}"
    what = "restore" if outcome.purpose == "restore" else f"notice that it is {outcome.standing}"
    return f"{outcome.action} for {outcome.experiment}, {what}"


def _as_failure(error: Exception, action: str) -> ActionFailed:
    if isinstance(error, ActionFailed):
        return error
    if isinstance(error, Failure | InputError):
        return ActionFailed(str(error))
    log.error("Action %s failed unexpectedly", action, exc_info=error)
    return ActionFailed(f"unexpected {type(error).__name__}: see the log of `armwatch act`")
