"""The wall times at which a run changes although nothing arrives. One that never comes is `NEVER`."""

from streams.engine.runs.enrolment import COHORT_LIFE_US
from streams.engine.runs.run import Run
from streams.model.time import DAY, LONG_AGO, NEVER

IDLE_LIFE_US = 7 * DAY


def overdue_at(run: Run) -> int:
    """It is held, for want of the events that it expects."""
    patience_us = run.settings.expect_events_within_us
    return NEVER if patience_us is None else max(run.progress.last_arrival, run.settings.start or 0) + patience_us


def stalls_at(run: Run) -> int:
    """Its open cohorts close, since no record has come that would close them."""
    return run.progress.last_arrival + COHORT_LIFE_US if run.progress.enrolment else NEVER


def expires_at(run: Run) -> int:
    """It ends, since nothing is expected of it any more."""
    if run.is_declared and run.settings.until is None:
        return NEVER
    return max(run.progress.last_arrival, run.settings.until or LONG_AGO) + IDLE_LIFE_US


def next_change(run: Run, after: int) -> int:
    times = run.settings.until or NEVER, overdue_at(run), stalls_at(run), expires_at(run)
    return min([NEVER, *(time for time in times if time > after)])
