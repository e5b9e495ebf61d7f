"""What the demo must see, step by step. A step that does not come is a `Failure`."""

import time
from collections import Counter
from collections.abc import Iterator

from streams.dev.demo.flag import USERS, Served, describe
from streams.dev.demo.stage import Stage
from streams.dev.demo.traffic import HARMFUL
from streams.errors import Failure

_LINE_EVERY_S = 1.5
_RELOAD_S = 60  # the SDK reads its file twice a second


def require_both_arms(served: Served) -> Counter[str]:
    found = served()
    if found.keys() != {"control", "treatment"}:
        raise Failure(f"the flag should split users between two arms, but the SDK gives {describe(found)}")
    return found


def evidence_until_the_stop(stage: Stage) -> Iterator[str]:
    def has_stopped() -> bool:
        return any(status.experiment == HARMFUL and status.stops and status.decisions for status in stage.statuses())

    shown = None
    due = 0.0
    for _ in stage.watch(f"{HARMFUL} to be stopped", has_stopped):
        line = "   ".join(
            f"{status.experiment}: {each.counts['treatment']:3} against {each.counts['control']:3}, "
            f"p = {each.p_value:.3f}"
            for status in stage.statuses()
            for each in status.comparisons
        )
        if line != shown and time.monotonic() >= due:
            shown = line
            due = time.monotonic() + _LINE_EVERY_S
            yield line


def await_action(stage: Stage) -> str:
    """Gives what was done."""
    stage.wait("`act` to turn the flag off", lambda: any(each.state != "pending" for each in stage.view.outcomes()))
    outcome = stage.view.outcomes()[0]
    if outcome.state != "done":
        raise Failure(f"the flag was not turned off: the action is {outcome.state}: {outcome.detail}")
    return outcome.detail


def await_control_for_all(served: Served, patience_s: float = _RELOAD_S) -> Counter[str]:
    deadline = time.monotonic() + patience_s
    while (found := served()) != {"control": USERS}:
        if time.monotonic() > deadline:
            raise Failure(f"the flag is not off: the SDK still gives {describe(found)}")
        time.sleep(0.2)
    return found
