"""A run at a glance: the words on its badges, and the figures to judge each comparison by."""

from streams.model.messages import Comparison, Decision, Figures, LiveStatus
from streams.output.wording import expected_treatment

TAGS = ("unhandled", "stopped", "held", "stale", "problem", "cleared", "watching", "ended", "shadow")
"""The most urgent first."""


def tags_of(status: LiveStatus) -> list[str]:
    tags: list[str] = ["cleared" if status.cleared else status.state]
    if status.stale:
        tags = ["stale"] if status.state == "watching" else [*tags, "stale"]
    if status.state == "watching" and status.problems:
        tags.append("problem")
    if not all(each.handled for each in status.handling):
        tags.append("unhandled")
    if status.shadow:
        tags.append("shadow")
    return tags


def stop_of(status: LiveStatus, comparison: Comparison) -> Decision | None:
    own = (
        each for each in reversed(status.decisions) if (each.arm, each.metric) == (comparison.arm, comparison.metric)
    )
    return next(own, None)


def most_worrying(status: LiveStatus) -> Comparison:
    return min(status.comparisons, key=lambda each: (stop_of(status, each) is None, each.p_value, -each.log_e))


def figures_to_judge(status: LiveStatus, comparison: Comparison) -> tuple[Figures, float | None]:
    """With the expected count. After a stop they are the stop's, since the flag may then have moved traffic."""
    if decision := stop_of(status, comparison):
        return decision, expected_treatment(decision)
    if ceiling := ceiling_now(status):
        return comparison, max(ceiling[1], expected_treatment(comparison) or 0)
    return comparison, expected_treatment(comparison)


def ceiling_now(status: LiveStatus) -> tuple[int, float] | None:
    """A time, and the count that a baseline allows by then. It goes on growing while no event comes."""
    rate, start, until = status.settings.baseline, status.settings.start, status.settings.until
    if rate is None or start is None or status.as_of is None:
        return None
    time = status.as_of if until is None else min(status.as_of, until)
    return int(time), rate.events * max(time - start, 0) / rate.period_us
