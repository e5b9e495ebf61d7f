from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streams.cli import options
from streams.errors import InputError

if TYPE_CHECKING:
    from streams.config.file import Config
    from streams.experiments.life_cycle import Catalog, Change
    from streams.model.time import Time

_at = click.option("--at", metavar="TIME", help="ISO 8601 or epoch. The default is now.")


@click.group("experiments")
def command() -> None:
    """Declare, ramp, restart and end experiments."""


@command.command("apply")
@click.argument("file", type=options.FILE)
@click.option("--dry-run", is_flag=True, help="Only say what would change.")
@click.option("--restart", "restarts", multiple=True, metavar="NAME", help="Begin a new run of NAME, from zero.")
@options.kafka
@options.as_json
def apply(
    file: Path, dry_run: bool, restarts: tuple[str, ...], as_json: bool, config_file: Path | None, **where: Any
) -> None:
    """Declare the experiments in FILE: all of them, or none.

    With no --config, FILE also says where Kafka is.
    """
    from streams.experiments import life_cycle

    wanted = options.load(file).experiments
    if not wanted:
        raise InputError(f"{file} has no [experiments.NAME] table")
    config = options.load(config_file or file, **where)
    _change(config, lambda catalog, now: life_cycle.apply(catalog, wanted, restarts, now), as_json, dry_run=dry_run)


@command.command("list")
@options.kafka
@options.as_json
def list_(as_json: bool, **where: Any) -> None:
    """Show the declared experiments."""
    from streams import wallclock
    from streams.cli.printing import console, print_json, table
    from streams.experiments.catalog import read_catalog
    from streams.experiments.life_cycle import describe

    catalog = read_catalog(options.connect(options.load(**where)), wallclock.now())
    found = [describe(catalog, name) for name in sorted(catalog.definitions)]
    if as_json:
        print_json(found)
        return
    rows = (
        [
            each["experiment"],
            str(each["run"]),
            "ended" if each["ended"] else "shadow" if each["settings"]["shadow"] else "active",
            " ".join(f"{arm}={weight}" for arm, weight in step["arms"].items()),
            step.get("from") or step["start"] or "",
        ]
        for each in found
        for step in [each["settings"], *each["settings"]["ramp"]]
    )
    console().print(table(["experiment", "run", "mode", "arms", "from"], rows))


@command.command("end")
@click.argument("experiment", metavar="NAME")
@options.kafka
@options.as_json
def end(experiment: str, as_json: bool, **where: Any) -> None:
    """End the run. Its state is freed, and its last status kept."""
    from streams.experiments import life_cycle

    _change(options.load(**where), lambda catalog, now: [life_cycle.end(catalog, experiment, now)], as_json)


@command.command("restart")
@click.argument("experiment", metavar="NAME")
@_at
@options.kafka
@options.as_json
def restart(experiment: str, at: str | None, as_json: bool, **where: Any) -> None:
    """Begin a new run from zero. It ignores events dated earlier."""
    from streams.experiments import life_cycle

    _change(
        options.load(**where),
        lambda catalog, now: [life_cycle.restart(catalog, experiment, _time(at, now), now)],
        as_json,
    )


@command.command("ramp")
@click.argument("experiment", metavar="NAME")
@click.argument("weights", metavar="ARM=WEIGHT…", nargs=-1, required=True)
@_at
@options.kafka
@options.as_json
def ramp(experiment: str, weights: tuple[str, ...], at: str | None, as_json: bool, **where: Any) -> None:
    """Say that the split of traffic changes. Give every arm's weight."""
    from streams.experiments import life_cycle

    try:
        split = {arm: float(weight) for arm, weight in (each.rsplit("=", 1) for each in weights)}
    except ValueError:
        raise InputError("write each weight as ARM=WEIGHT, such as control=90 treatment=10") from None
    config = options.load(**where)
    _change(config, lambda catalog, now: [life_cycle.ramp(catalog, experiment, split, _time(at, now), now)], as_json)


def _time(text: str | None, now: Time) -> Time:
    from streams.model.time import Time, parse_time

    try:
        return now if text in (None, "now") else Time(parse_time(text))
    except ValueError as error:
        raise InputError(f"--at {text} {error}; write it like 2026-03-01T12:00:00Z") from None


def _change(
    config: Config, plan: Callable[[Catalog, Time], list[Change]], as_json: bool, *, dry_run: bool = False
) -> None:
    from streams import wallclock
    from streams.cli.printing import print_json, say
    from streams.experiments.catalog import declare, read_catalog
    from streams.kafka.topics import ensure_own_topics

    cluster, now = options.connect(config), wallclock.now()
    catalog = read_catalog(cluster, now)
    changes = plan(catalog, now)
    if not dry_run:
        ensure_own_topics(cluster, config)
        changes = declare(cluster, catalog, lambda latest: plan(latest, now))
    if as_json:
        print_json([{"experiment": each.experiment, "run": each.run, "change": verb} for verb, each in changes])
        return
    for verb, definition in changes:
        still_ended = (
            "; it has ended, and only a restart begins it again" if verb == "unchanged" and definition.ended else ""
        )
        say(f"{definition.experiment}: {'would be ' if dry_run else ''}{verb} (run {definition.run}){still_ended}")
