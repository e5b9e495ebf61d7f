"""Which problems a run has now, and what else is worth a warning. Nothing here changes a run."""

from collections.abc import Iterable, Iterator

from streams.engine.evidence.guards import recent_split, split
from streams.engine.runs.cohorts import EnrolmentState
from streams.engine.runs.feeds import FEWEST_TO_JUDGE
from streams.engine.runs.joining import JoinedFeed
from streams.engine.runs.run import Run
from streams.model import names
from streams.model.messages import Problem
from streams.model.problems import problem
from streams.model.time import MINUTE, Time

# Shares of the latest records that were rejected.
_WORTH_MENDING = 0.1
_BLINDING = 0.5

_FEWEST_MOVED = 10
_FEWEST_CHANGES = 20
_UNMATCHED_TO_DOUBT = 100
_UNMATCHED_TO_HOLD = 1000
_GAPS_FOR_A_STOP = 200
_SHORTEST_STOP_US = 10 * MINUTE
_MISSPELLING = 0.8


def diagnose(run: Run, joined: JoinedFeed) -> list[Problem]:
    """Those that hold the run come first."""
    progress = run.progress
    found = list(_of_the_input(run))
    if progress.enrolment:
        found += _of_the_join(run, progress.enrolment, joined)
    if not all(comparison.arm in progress.stops for comparison in run.comparisons):
        # After the last stop the flag is off, so the split and the feeds are bound to look wrong.
        found += _of_the_enrolment(run, progress.enrolment) if progress.enrolment else _of_the_split(run)
        withheld = {each.withheld for each in run.comparisons if each.withheld and each.arm not in progress.stops}
        found += [problem(code, rejects=_rejects(run)) for code in sorted(withheld)]
        found += _of_silent_treatments(run)
    found += _of_the_units(run)
    return sorted(found, key=lambda each: not each.holds)


def notes(run: Run) -> Iterator[str]:
    """Facts about the whole run, which stay when their cause has gone."""
    progress = run.progress
    if progress.without_unit:
        yield (
            f"{progress.without_unit} events had no unit, so a crash loop could count many times and cause a false "
            'stop: send `unit`, or set count = "events" if events are independent'
        )
    for arm, count in progress.unknown_arms.items():
        arms = ", ".join(run.settings.arms)
        yield f"{count} events were rejected for the unknown arm '{arm}'; the arms are {arms}"
    if progress.split.mismatched:
        yield f"split mismatch: exposures ({_by_arm(run, first_exposures(run))}) do not match the declared weights"
    if others := [f"{count} as {reason}" for reason, count in progress.rejected.items() if reason != "unknown_arm"]:
        yield f"some of its records were rejected: {', '.join(others)}"
    for stopped, in_shadow in progress.stops.items():
        if in_shadow and not run.settings.shadow:
            yield (
                f"arm '{run.settings.arms[stopped]}' was stopped while in shadow, so nothing acted on that decision; "
                "it gets one that acts at its next event that shows harm"
            )


def first_exposures(run: Run) -> list[int]:
    """By arm, or none at all."""
    if run.progress.enrolment:
        return run.progress.enrolment.units
    return [sum(by_phase) for by_phase in zip(*run.progress.split.exposures.values(), strict=True)]


def _of_the_input(run: Run) -> Iterator[Problem]:
    progress = run.progress
    if progress.loss:
        yield problem("data_missing", loss=progress.loss)
    if progress.flaw:
        yield problem("bad_definition", flaw=progress.flaw)
    if progress.is_overdue:
        yield problem("no_events", duration=run.settings.expect_events_within_us)
    if progress.rejected:
        yield from _of_the_rejects(run)
    if progress.other_metrics:
        yield from _of_the_metrics(run)


def _of_the_rejects(run: Run) -> Iterator[Problem]:
    progress, settings = run.progress, run.settings
    weights = settings.weights_in(progress.latest_phase)
    watched = [arm for arm, weight in enumerate(weights) if weight and arm not in progress.stops]
    for what, feed, is_needed in (
        ("events", progress.events, True),
        ("exposures", progress.exposures, progress.enrolment),
    ):
        lost = [settings.arms[arm] for arm in watched if feed.has_lost(arm)]
        if is_needed and feed.unread_share >= _BLINDING:
            yield problem("events_rejected", whose=f"half or more of its {what}", rejects=_rejects(run))
        elif is_needed and lost:
            yield problem("events_rejected", whose=f"{lost[0]!r} is unheard of, while {what}", rejects=_rejects(run))
        elif feed.unread_share > _WORTH_MENDING:
            yield problem("some_rejected", what=what, rejects=_rejects(run))


def _of_the_metrics(run: Run) -> Iterator[Problem]:
    others, count = run.progress.other_metrics, run.progress.ignored["other_metric"]
    heard = {each.metric for each in run.comparisons if each.has_events}
    if not heard and not run.progress.saturation.events and count >= FEWEST_TO_JUDGE:
        spelt = ", ".join(f"{name!r}{_near_miss(name, run.settings.metrics)}" if name else "none" for name in others)
        yield problem("other_metric", count=count, names=spelt)
        return
    for index, metric in enumerate(run.settings.metrics):
        if index not in heard and (other := names.nearest(metric, others, _MISSPELLING)):
            yield problem("metric_misspelt", metric=metric, other=other)


def _of_the_split(run: Run) -> Iterator[Problem]:
    progress, phase = run.progress, run.progress.latest_phase
    counts = progress.split.exposures.get(phase, [])
    if phase in progress.split.mismatched and split.contradicts(counts, run.settings.weights_in(phase)):
        yield problem("split_mismatch", which="exposures", counts=_by_arm(run, counts))
    elif progress.recent_split.phase == phase and (
        recent := recent_split.mismatch(progress.recent_split, run.settings)
    ):
        yield problem("split_mismatch", which="recent exposures", counts=_by_arm(run, recent))
    moved = progress.recent_split.moved
    if moved >= _FEWEST_MOVED and moved * 100 >= (units := sum(first_exposures(run))):
        yield problem("units_in_both_arms", moved=moved, units=units)


def _of_the_enrolment(run: Run, state: EnrolmentState) -> Iterator[Problem]:
    if state.is_one_arm_at_a_time:
        yield problem("one_arm_at_a_time")
    repeats = state.exposures - sum(state.units) - state.changes
    if state.changes >= _FEWEST_CHANGES and 10 * repeats < state.changes:
        yield problem("exposures_on_change")
    usual_gap_us = (state.last_exposure - state.first_exposure) / max(state.exposures, 1)
    if state.exposures and state.last_match - state.last_exposure > max(
        _SHORTEST_STOP_US, _GAPS_FOR_A_STOP * usual_gap_us
    ):
        yield problem("exposures_stopped", time=Time(state.last_exposure))
    if run.settings.has_weights and state.new_units:
        phase = min(max(state.new_units), len(run.settings.ramp))
        counts = state.new_units[max(state.new_units)]
        if split.contradicts(counts, run.settings.weights_in(phase)):
            yield problem("weights_contradicted", counts=_by_arm(run, counts))


def _of_the_join(run: Run, state: EnrolmentState, joined: JoinedFeed) -> Iterator[Problem]:
    if joined.is_blind:
        yield problem("events_rejected", whose="nearly all joined events", rejects="the rejects topic says why")
    looked_up, units = joined_events(state, joined), sum(state.units)
    if not state.matched and min(looked_up, units) >= _UNMATCHED_TO_DOUBT:
        code = "nothing_joins" if min(looked_up, units) >= _UNMATCHED_TO_HOLD else "no_match_yet"
        yield problem(code, joined=looked_up, units=units)


def joined_events(state: EnrolmentState, joined: JoinedFeed) -> int:
    return state.named + (0 if state.joined_before is None else joined.count - state.joined_before)


def _of_silent_treatments(run: Run) -> Iterator[Problem]:
    """Only a run with a tolerance looks for this."""
    for each in run.comparisons:
        if each.treatment_silence.is_silent and each.arm not in run.progress.stops:
            yield problem("treatment_silent", arm=run.settings.arms[each.arm], count=each.treatment_silence.unanswered)
            return


def _of_the_units(run: Run) -> Iterator[Problem]:
    saturation = run.progress.saturation
    if saturation.few_make_most:
        busiest = saturation.busiest
        yield problem("few_units", units=len(busiest), events=sum(busiest.values()), total=saturation.events)
    if saturation.is_saturated:
        yield problem("saturated")


def _rejects(run: Run) -> str:
    progress = run.progress
    causes = [
        f"{count} for the unknown arm {arm!r}{_near_miss(arm, run.settings.arms)}"
        for arm, count in progress.unknown_arms.items()
    ]
    causes += [f"{count} as {reason}" for reason, count in progress.rejected.items() if reason != "unknown_arm"]
    return ", ".join(causes) or "for unknown arms"


def _near_miss(name: str, known: Iterable[str]) -> str:
    near = names.nearest(name, known)
    return f" (near {near!r})" if near else ""


def _by_arm(run: Run, counts: Iterable[int]) -> str:
    return ", ".join(f"{arm} {count}" for arm, count in zip(run.settings.arms, counts, strict=True))
