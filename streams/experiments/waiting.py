"""Whether what `armwatch wait` waits for has come."""

from typing import Literal, NamedTuple

from streams.errors import Failure, InputError
from streams.experiments.view import StatusView
from streams.model.names import suggest
from streams.output.wording import clearance, percent


class Progress(NamedTuple):
    outcome: Literal["came", "stopped", "timeout", "waiting"]
    reason: str


def progress_towards(goal: str, view: StatusView, experiment: str, now: int) -> Progress:
    """`goal` is "cleared" or "stop". Raises if it cannot come without a change of the experiment."""
    dossier, status = view.dossier(experiment), view.status(experiment, now)
    if stops := [decision for decision in dossier.decisions if dossier.is_current(decision.run)]:
        words = f"STOP{' (shadow)' if stops[-1].shadow else ''}: {stops[-1].reason}"
        return Progress("came" if goal == "stop" else "stopped", words)
    definition = dossier.definition
    if definition and definition.ended:
        raise Failure(f"{experiment} has ended, so there is nothing to wait for")
    if definition and goal == "cleared" and definition.settings.tolerance is None:
        raise InputError(f"{experiment} has no `tolerance`, so it can never be cleared: set one, and restart the run")
    if status is None and definition is None:
        return Progress("waiting", f"there is no such experiment yet{suggest(experiment, view.names())}")
    if status is None or not dossier.is_current(status.run):
        return Progress("waiting", "no worker has begun its latest run")
    if goal == "cleared" and status.cleared:
        return Progress("came", f"cleared: {clearance(status)}")
    if status.as_of is None:
        return Progress("waiting", "nothing is counted yet")
    if status.stale:
        return Progress("waiting", "it is stale: check that a worker is running, and can read every partition")
    if status.problems or status.state != "watching":
        return Progress(
            "waiting", f"it is {status.state}: {', '.join(each.code for each in status.problems)}".rstrip(": ")
        )
    if goal == "cleared":
        return Progress("waiting", f"harm of {percent(status.settings.tolerance or 0)} is not ruled out")
    return Progress("waiting", "no harm has been shown")
