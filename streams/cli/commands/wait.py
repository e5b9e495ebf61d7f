import math
import sys
import time
from contextlib import closing
from typing import Any

import click

from streams.cli import options

_EXIT_CODES = {"came": 0, "stopped": 3, "timeout": 4}


@click.command("wait")
@click.argument("experiment", metavar="NAME")
@click.option("--for", "goal", type=click.Choice(["cleared", "stop"]), required=True, help="What to wait for.")
@click.option("--timeout", metavar="DURATION", help="Such as 30min. The default is to wait for ever.")
@options.kafka
def command(experiment: str, goal: str, timeout: str | None, **where: Any) -> None:
    """Wait until the current run is cleared, or is stopped.

    Exits 0 when that comes, 3 for a stop while waiting for `cleared`, and 4 at the timeout. A run that is held or
    stale is never cleared. A stop in shadow counts as a stop.
    """
    from streams import wallclock
    from streams.cli.printing import say, tell
    from streams.experiments.following import Follower
    from streams.experiments.view import KINDS, StatusView
    from streams.experiments.waiting import Progress, progress_towards
    from streams.model.time import SECOND, parse_duration
    from streams.model.validation import at_key

    with at_key("--timeout"):
        patience_s = math.inf if timeout is None else parse_duration(timeout) / SECOND
    cluster = options.connect(options.load(**where))
    view, progress = StatusView(), Progress("waiting", "Kafka has not been read to its end")
    with closing(Follower(cluster, KINDS)) as follower:
        started = time.monotonic()
        while progress.outcome == "waiting":
            follower.feed(view, 0.2)
            waited_s = time.monotonic() - started
            if follower.caught_up:
                before, progress = progress, progress_towards(goal, view, experiment, wallclock.now())
                if progress.outcome == "waiting" and progress != before:
                    tell(f"{experiment}: waiting: {progress.reason}")
            # However short the timeout, one look is taken, unless Kafka does not allow it.
            if progress.outcome == "waiting" and waited_s > patience_s + (0 if follower.caught_up else 10):
                progress = Progress("timeout", f"timed out after {timeout}: {progress.reason}")
    say(f"{experiment}: {progress.reason}")
    sys.exit(_EXIT_CODES[progress.outcome])
