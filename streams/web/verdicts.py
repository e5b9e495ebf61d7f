"""Answers for a rollout controller. `stop` is only ever a real decision, and doubt never opens a gate."""

from typing import Literal

from aiohttp import web
from msgspec import Struct

from streams import wallclock
from streams.experiments.view import StatusView
from streams.model.messages import Decision, LiveStatus, Stop
from streams.output.wording import clearance, percent, staleness
from streams.web.exchange import experiment_of, reply
from streams.web.site import Site

Verdict = Literal["continue", "stop", "hold", "stale", "unknown"]


class Answer(Struct):
    verdict: Verdict


class Promotion(Answer):
    cleared: bool
    reason: str


async def ask(site: Site, request: web.Request) -> web.Response:
    return reply(Answer(_judge(site, request).verdict))


async def rollback(site: Site, request: web.Request) -> web.Response:
    verdict = _judge(site, request).verdict
    return reply(Answer(verdict), 200 if verdict == "stop" else 409)


async def gate(site: Site, request: web.Request) -> web.Response:
    verdict = _judge(site, request).verdict
    return reply(Answer(verdict), 200 if verdict == "continue" else 409)


async def promote(site: Site, request: web.Request) -> web.Response:
    promotion = _judge(site, request)
    return reply(promotion, 200 if promotion.cleared else 409)


def judge(view: StatusView | None, experiment: str, now: int) -> Promotion:
    if view is None:
        return Promotion("stale", False, "this worker is still reading Kafka")
    status = view.status(experiment, now)
    if status is None:
        return Promotion("unknown", False, "there is no such experiment")
    if status.state == "ended" or not view.is_current(experiment, status.run):
        return Promotion("unknown", False, "its run has ended, or no worker has begun the next one yet")
    return _judge_run(status)


def _judge(site: Site, request: web.Request) -> Promotion:
    return judge(site.view, experiment_of(request), wallclock.now())


def _judge_run(status: LiveStatus) -> Promotion:
    stops: list[Stop | Decision] = [*status.stops, *status.decisions]  # either topic may be read first
    if not status.shadow and any(not stop.shadow for stop in stops):
        return Promotion("stop", False, "harm has been shown")
    if status.stale:
        return Promotion("stale", False, staleness(status))
    blinding = [problem.message for problem in status.problems if problem.holds]
    if blinding or status.state == "held":
        return Promotion("hold", False, "; ".join(blinding) or status.reason or "it is held")
    if stops:
        # Harm that was found before the run left shadow is no order to roll back, and no reason to go on either.
        return Promotion("continue" if status.shadow else "hold", False, "harm has been shown, in shadow")
    return Promotion("continue", status.cleared, clearance(status) if status.cleared else why_not_cleared(status))


def why_not_cleared(status: LiveStatus) -> str:
    if status.settings.tolerance is None:
        return "it has no `tolerance`, so it can never be cleared"
    if status.problems:
        return f"a run with a problem is not cleared, and it has {', '.join(each.code for each in status.problems)}"
    return f"harm of {percent(status.settings.tolerance)} or more is not ruled out yet"
