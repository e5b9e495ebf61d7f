"""Results on standard output, and progress on standard error. Names are only ever printed as plain text."""

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import click
import orjson
from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from streams.model.text import printable
from streams.output.figures import Json

log = logging.getLogger(__name__)

_STYLES = {"stopped": "bold red", "held": "bold yellow", "stale": "bold yellow"}
_PROGRESS_EVERY_S = 5


def console() -> Console:
    return Console(highlight=False, width=None if sys.stdout.isatty() else 1000)


def say(*lines: str) -> None:
    for line in lines:
        click.echo(printable(line))


def print_json(document: object) -> None:
    click.echo(orjson.dumps(document, option=orjson.OPT_INDENT_2))


def table(headings: Sequence[str], rows: Iterable[Sequence[str | Text]], numeric: Sequence[str] = ()) -> Table:
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in headings:
        made.add_column(heading, justify="right" if heading in numeric else "left", overflow="fold")
    for row in rows:
        made.add_row(*(cell if isinstance(cell, Text) else Text(printable(cell)) for cell in row))
    return made


def status_table(statuses: Sequence[Json]) -> Table:
    numeric = ["control", "treatment", "rate ratio", "p-value"]
    rows = (_row(status, comparison) for status in statuses for comparison in status["comparisons"])
    return table(["experiment", "run", "arm", "state", *numeric], rows, numeric)


def print_statuses(statuses: Sequence[Json]) -> None:
    console().print(status_table(statuses))
    for status in statuses:
        ignored = ", ".join(f"{count} {reason}" for reason, count in status["ignored"].items() if count)
        notes = [
            status["state"] == "held" and f"held: {status['reason']}",
            status.get("stale") and f"stale: counted only through {status['as_of'] or 'nothing yet'}",
            *status["warnings"],
            *(
                f"action {each['action']} for {each['arm']}: {each['state']}: {each['detail']}"
                for each in status.get("actions", ())
            ),
            ignored and f"ignored {ignored}",
            status["late"] and f"{status['late']} events were counted out of time order; consider a longer lateness",
        ]
        say(*(f"{status['experiment']}: {note}" for note in notes if note))


def stop_line(decision: Json) -> str:
    return f"STOP{' (shadow)' if decision['shadow'] else ''} at {decision['time']}: {decision['reason']}"


@contextmanager
def progress(what: str) -> Iterator[Callable[[float], None]]:
    """Gives the function to call with the share that is done. A terminal gets a bar, and a log a line now and then."""
    if sys.stderr.isatty():
        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(what, total=1)
            yield lambda share: bar.update(task, completed=share)
        return
    due = time.monotonic() + _PROGRESS_EVERY_S

    def note(share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _PROGRESS_EVERY_S
            log.info("%s: %d%%", what, share * 100)

    yield note


def _row(status: Json, comparison: Json) -> list[str | Text]:
    state = "ended" if status["state"] == "ended" else comparison["state"]
    marks = [mark for mark in ("shadow", "stale") if status.get(mark)]
    counts, ratio = comparison["counts"], comparison["intervals"].get("ratio")
    return [
        status["experiment"],
        str(status["run"]),
        comparison["arm"] + (f" / {comparison['metric']}" if comparison["metric"] else ""),
        Text(", ".join([state, *marks]), _STYLES.get(state) or _STYLES.get("".join(marks[-1:]), "")),
        str(counts["control"]) if "control" in counts else f"≤ {comparison['expected']:.1f}",
        str(counts["treatment"]),
        f"{ratio[0]:.2f} to {'∞' if ratio[1] in (None, float('inf')) else f'{ratio[1]:.2f}'}" if ratio else "",
        f"{comparison['p_value']:.2g}",
    ]
