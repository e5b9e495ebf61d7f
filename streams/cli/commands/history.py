from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from streams.cli import options
from streams.errors import InputError

if TYPE_CHECKING:
    from streams.model.messages import RunHistory


@click.command("history")
@click.argument("experiment", metavar="NAME")
@options.kafka
@options.as_json
def command(experiment: str, as_json: bool, **where: Any) -> None:
    """Show every run of an experiment: its stops, what was done about them, and who changed what, and why."""
    from streams.cli.printing import print_json, say
    from streams.experiments.history import history_of
    from streams.experiments.view import StatusView
    from streams.model.names import suggest
    from streams.output.wording import moment

    view = StatusView.read(options.connect(options.load(**where)))
    history = history_of(view, experiment)
    if history is None:
        known = {*view.definitions, *view.names()}
        raise InputError(f"there is no experiment {experiment!r}{suggest(experiment, known)}")
    if as_json:
        print_json(history)
        return
    for run in history.runs:
        say(f"{experiment}, run {run.run}{f', until {moment(run.ended)}' if run.ended else ''}")
        say(*(f"  {moment(time)}  {line}" for time, line in _entries(run)))


def _entries(run: RunHistory) -> Iterator[tuple[int, str]]:
    """A stop is dated by its decisive event, which may be long before the run was declared. So it is not sorted in."""
    for change in run.changes:
        by = f" by {change.by}" if change.by else ""
        detail = f": {change.detail}" if change.detail else ""
        reason = f". Reason: {change.reason}" if change.reason else ""
        yield change.time, f"{change.change}{by}{detail}{reason}"
    for decision in run.decisions:
        yield decision.time, f"STOP{' (shadow)' if decision.shadow else ''}: {decision.reason}"
        for outcome in run.actions:
            if outcome.decision == decision.id:
                what = "restore by" if outcome.purpose == "restore" else "action"
                yield outcome.time, f"  {what} {outcome.action}: {outcome.state}: {outcome.detail}"
                if outcome.served_again:
                    yield outcome.served_again, f"  arm '{outcome.arm}' was being served again"
