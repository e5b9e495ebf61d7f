"""A run's status."""

from typing import Literal

from streams.engine.evidence.comparison import Comparison
from streams.engine.reports import ComparisonReport, StatusReport, Trace
from streams.engine.runs import diagnosis
from streams.engine.runs.cohorts import EnrolmentState
from streams.engine.runs.joining import JoinedFeed
from streams.engine.runs.run import Run
from streams.engine.runs.stores import Shared
from streams.model.arrays import Structs
from streams.model.messages import Enrolment, Problem, State, Status, Stop
from streams.model.time import as_time

_OF_ONE_COMPARISON = ("control_silent", "unread_events", "split_in_doubt")
_NO_JOINS = JoinedFeed()


def report_status(run: Run, shared: Shared, as_of: int | None, *, has_ended: bool = False) -> StatusReport:
    progress, settings, name = run.progress, run.settings, run.name
    joined = shared.joined.get(settings.lateness_us, _NO_JOINS)
    is_over = as_of is not None and settings.until is not None and as_of >= settings.until
    has_ended = has_ended or (is_over and not progress.stops)
    problems = diagnosis.diagnose(run, joined)
    comparisons = [
        ComparisonReport(
            Trace(name, each.arm, each.metric, _reading(run, each)),
            _comparison_state(each, problems),
            each.is_cleared and not problems and each.arm not in progress.stops and not has_ended,
        )
        for each in run.comparisons
    ]
    goes_on = not has_ended and any(each.arm not in progress.stops for each in run.comparisons)
    reason = problems[0].message if goes_on and problems and problems[0].holds else None
    state: State = "ended" if has_ended else "stopped" if progress.stops else "held" if reason else "watching"
    warnings = [*diagnosis.notes(run), *(each.message for each in problems if not each.holds)]
    if reason and state == "stopped":
        warnings.append(f"the stop of another arm is withheld: {reason}")
    status = Status(
        experiment=name.experiment,
        run=name.number,
        declared=run.is_declared,
        shadow=settings.shadow,
        state=state,
        reason=reason,
        warnings=warnings,
        as_of=as_time(as_of),
        ignored={"duplicate": 0, "repeat": 0, **progress.ignored},
        late=progress.late,
        unknown_arms=progress.unknown_arms.copy(),
        exposures=dict(zip(settings.arms, diagnosis.first_exposures(run), strict=False)),
        stops=[Stop(settings.arms[arm], in_shadow) for arm, in_shadow in progress.stops.items()],
        shard=None,
        settings=settings,
        comparisons=[],
        cleared=all(each.cleared for each in comparisons),
        problems=problems,
        rejected=progress.rejected.copy(),
        enrolment=_enrolment(run, progress.enrolment, joined) if progress.enrolment else None,
        period=progress.period.number,
    )
    return StatusReport(name, status, comparisons)


def _reading(run: Run, comparison: Comparison) -> Structs:
    if comparison.states or comparison.has_events:
        return comparison.reading
    blank = comparison.reading.copy()
    blank["ratio"] = min(run.settings.ratios[comparison.arm], 1e9)
    return blank


def _comparison_state(comparison: Comparison, problems: list[Problem]) -> Literal["watching", "held", "stopped"]:
    if comparison.is_stopped:
        return "stopped"
    is_held = comparison.withheld or any(each.holds and each.code not in _OF_ONE_COMPARISON for each in problems)
    return "held" if is_held else "watching"


def _enrolment(run: Run, state: EnrolmentState, joined: JoinedFeed) -> Enrolment:
    parts = [state.recent_split, *(each.cohort.sizes for each in state.filling.values())]
    recent = [sum(by_part) for by_part in zip(*parts, strict=True)]
    total = sum(recent)
    return Enrolment(
        units=sum(state.units),
        split={arm: round(own / total, 4) for arm, own in zip(run.settings.arms, recent, strict=True)} if total else {},
        reshuffles=state.reshuffles,
        waiting=state.waiting,
        joined=diagnosis.joined_events(state, joined),
        matched=state.matched,
    )
