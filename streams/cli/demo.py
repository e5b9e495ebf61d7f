from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from streams.cli import options

if TYPE_CHECKING:
    from streams.demo.stage import Stage


@click.command("demo")
@click.option("--keep", is_flag=True, help="Stay up afterwards, until Ctrl-C.")
@options.config
def command(keep: bool, config_file: Path | None) -> None:
    """Watch a harmful experiment get stopped, on a local Kafka."""
    from streams.cli.printing import console, say, status_table, stop_line
    from streams.demo.stage import running_demo

    options.load(config_file)
    with running_demo() as stage:
        _show_evidence(stage, until=lambda: stage.decisions and any(each["stops"] for each in stage.statuses()))
        say("")
        console().print(status_table(stage.statuses()))
        say("", f"From the topic {stage.cluster.topic('decisions')}:", stop_line(stage.decisions[0]))
        if keep:
            say("", f"Still running until Ctrl-C. Try: armwatch status --broker {stage.cluster.addresses[0]}")
            with suppress(KeyboardInterrupt):
                for _ in stage.watch(until=lambda: False, patience_s=math.inf):
                    pass


def _show_evidence(stage: Stage, until: Callable[[], object]) -> None:
    from streams.cli.printing import say

    shown = None
    for _ in stage.watch(until):
        comparisons = {status["experiment"]: status["comparisons"][0] for status in stage.statuses()}
        line = "   ".join(
            f"{name}: {each['counts']['treatment']:3} against {each['counts']['control']:3}, p = {each['p_value']:.3f}"
            for name, each in comparisons.items()
        )
        if line != shown:
            say(shown := line)
