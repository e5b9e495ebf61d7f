from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from streams.cli import options

if TYPE_CHECKING:
    from streams.dev.demo.stage import Stage


@click.command("demo")
@click.option("--keep", is_flag=True, help="Stay up afterwards, until Ctrl-C.")
@options.config
def command(keep: bool, config_file: Path | None) -> None:
    """Watch a harmful experiment get stopped, on a local Kafka."""
    from streams.cli.printing import console, say, status_table, stop_line
    from streams.dev.demo.flag import ask_openfeature
    from streams.dev.demo.stage import running_demo
    from streams.dev.demo.traffic import HARMFUL

    options.load(config_file)
    with running_demo() as stage, ask_openfeature(stage.flag_file, HARMFUL) as served:
        before = served() if served else None
        _show_evidence(stage, until=lambda: any(each["stops"] and each["decisions"] for each in stage.statuses()))
        say("")
        console().print(status_table(stage.statuses()))
        say("", f"From the topic {stage.cluster.topic('decisions')}:", *map(stop_line, stage.view.decisions.values()))
        stage.wait(until=lambda: any(outcome["state"] == "done" for outcome in stage.view.outcomes()))
        say("", f"armwatch act: {stage.view.outcomes()[0]['detail']}.")
        if served and before:
            stage.wait(until=lambda: served() != before)
            shares = (", ".join(f"{n} {arm}" for arm, n in sorted(each.items())) for each in (before, served()))
            say("What the OpenFeature SDK gives 1000 users. Before: {}. Now: {}.".format(*shares))
        else:
            say("With armwatch[demo] installed, this would also read the flag through the OpenFeature SDK.")
        if keep:
            say("", f"The dashboard is at http://{stage.http}/ until Ctrl-C.")
            say(f"Also try: armwatch status --broker {stage.cluster.addresses[0]}")
            with suppress(KeyboardInterrupt):
                stage.wait(until=lambda: False, patience_s=math.inf)


def _show_evidence(stage: Stage, until: Callable[[], object]) -> None:
    from streams.cli.printing import say

    shown, due = None, 0.0
    for _ in stage.watch(until):
        comparisons = {status["experiment"]: status["comparisons"][0] for status in stage.statuses()}
        line = "   ".join(
            f"{name}: {each['counts']['treatment']:3} against {each['counts']['control']:3}, p = {each['p_value']:.3f}"
            for name, each in comparisons.items()
        )
        if line != shown and time.monotonic() >= due:
            shown, due = line, time.monotonic() + 1.5
            say(line)
