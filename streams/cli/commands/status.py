from pathlib import Path

import click

from streams.cli import options
from streams.errors import InputError


@click.command("status")
@click.argument("experiment", required=False)
@options.kafka
@click.option("--all", "with_ended", is_flag=True, help="Include runs that have ended.")
@options.as_json
def command(
    experiment: str | None,
    config_file: Path | None,
    broker: str | None,
    name: str | None,
    with_ended: bool,
    as_json: bool,
) -> None:
    """Show the latest status of each experiment."""
    from streams import wallclock
    from streams.cli.printing import print_json, print_statuses, say
    from streams.experiments.view import StatusView
    from streams.model.names import suggest

    cluster = options.connect(options.load(config_file, broker, name))
    view = StatusView.read(cluster)
    known = view.statuses(wallclock.now())
    asked = [status for status in known.values() if experiment in (None, status["experiment"])]
    shown = [status for status in asked if with_ended or status["state"] != "ended"]
    if as_json:
        print_json(shown)
        return
    if experiment is not None and not asked:
        raise InputError(f"there is no status for {experiment!r}{suggest(experiment, known)}")
    if shown:
        print_statuses(shown)
    elif not asked:
        say("No experiment has had an event." if view.heartbeats() else f"No worker named {cluster.name} has run here.")
    if len(asked) > len(shown):
        say(f"{len(asked) - len(shown)} ended: --all shows them.")
    for group, totals in view.tallies().items() if experiment is None else ():
        if totals:
            say(f"Outside any run, {group}: {', '.join(f'{count} {reason}' for reason, count in totals.items())}.")
