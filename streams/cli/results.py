"""What `analyze` and `replay` print."""

from pathlib import Path

from streams.cli.printing import print_json, print_statuses, say, stop_line
from streams.offline.analysis import Result
from streams.offline.plotting import plot


def present(result: Result, as_json: bool, plot_file: Path | None) -> None:
    if plot_file:
        plot(result, plot_file)
    if as_json:
        print_json(result.as_json())
        return
    print_statuses(result.statuses)
    set_aside = "".join(f", {count} {reason}" for reason, count in (result.ignored | result.rejected).items())
    say(
        "", *([stop_line(decision) for decision in result.decisions] or ["No stop."]), f"Read {result.read}{set_aside}."
    )
