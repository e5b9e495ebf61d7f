"""Every problem that a run can have: its stable code, whether it blinds the run, its cause and its cure.

A run with a problem is never cleared. One that is blind is held. Each clears by itself when its cause does.
"""

from typing import NamedTuple

from streams.model.messages import Problem


class Kind(NamedTuple):
    holds: bool
    cause: str
    cure: str


KINDS = {
    "data_missing": Kind(True, "data is missing: {loss}", "restart the run"),
    "bad_definition": Kind(
        True, "its stored definition cannot be used: {flaw}", "apply the experiment again, with --restart if need be"
    ),
    "workers_disagree": Kind(
        True, "workers do not read {what} alike", "give every worker the same topics, sources and [defaults]"
    ),
    "experiment_misspelt": Kind(
        True,
        "it has had no event, while the undeclared {other!r} has",
        "declare the experiment as the events spell it, or mend the producer or the mapping",
    ),
    "events_rejected": Kind(
        True,
        "{whose} are being rejected: {rejects}",
        "mend the producer or the mapping, or list an arm that is not under test in ignore_arms",
    ),
    "other_metric": Kind(
        True,
        "no event has had one of its metrics, and {count} have had another: {names}",
        "mend `metrics`, and restart",
    ),
    "no_events": Kind(
        True, "no event or exposure has come for {duration}", "check the producers, or raise expect_events_within"
    ),
    "control_silent": Kind(
        True,
        "control went silent, and the evidence does not hold without the treatment events of that time",
        "mend control's feed, and restart the run if its events are lost",
    ),
    "unread_events": Kind(
        True,
        "the evidence does not hold if the rejected events were control's: {rejects}",
        "mend the producer or the mapping, or list an arm that is not under test, such as a holdout, in ignore_arms",
    ),
    "split_in_doubt": Kind(
        True,
        "the treatment may have had more traffic than the declared split, and the evidence does not hold at that",
        'this often clears within a few events; if not, mend the weights, or set assignment = "exposures"',
    ),
    "split_mismatch": Kind(
        True,
        "split mismatch: {which} ({counts}) do not match the declared weights",
        'declare the true split, or set assignment = "exposures" so that none need be declared',
    ),
    "one_arm_at_a_time": Kind(
        True,
        "exposures are coming from one arm at a time, so the arms cannot be compared",
        "check that every arm logs exposures, at the same point and with the same delay",
    ),
    "nothing_joins": Kind(
        True,
        "none of {joined} joined events has matched any of its {units} enrolled units",
        "check that events and exposures use the same kind of id: `armwatch check` compares them",
    ),
    "no_match_yet": Kind(
        False,
        "none of {joined} joined events has matched any of its {units} enrolled units yet",
        "if some should have, `armwatch check` compares the ids of events and exposures",
    ),
    "some_rejected": Kind(
        False,
        "over a tenth of its latest {what} were rejected: {rejects}",
        "mend the producer or the mapping, or list an arm that is not under test in ignore_arms",
    ),
    "metric_misspelt": Kind(
        False, "no event has had the metric {metric!r}, while some have had {other!r}", "mend `metrics`, and restart"
    ),
    "units_in_both_arms": Kind(
        False,
        "{moved} of {units} exposed units were seen in more than one arm",
        'check that `unit` is what is randomised; if the split has changed, set assignment = "exposures"',
    ),
    "treatment_silent": Kind(
        False,
        "{arm!r} has had no event while control has had {count}, and a dead feed would look safe",
        "check that its events are being sent",
    ),
    "few_units": Kind(
        False,
        "a few units make most of the events: at most {units} had {events} or more of {total}, and each counts once",
        "check that `unit` is not a placeholder or a shared address, and list any placeholder in `placeholders`",
    ),
    "saturated": Kind(
        False,
        "the run is saturated: most units with an event lately had been counted before, so new harm may not show",
        "set `renew`, or a shorter one, and restart",
    ),
    "exposures_on_change": Kind(
        False,
        "exposures seem to be logged only when a unit's arm changes, so after a reshuffle most units are not watched",
        "log an exposure in every session",
    ),
    "exposures_stopped": Kind(
        False, "exposures stopped at {time}, while events go on, so new units are not watched", "mend their feed"
    ),
    "weights_contradicted": Kind(
        False,
        "exposures ({counts}) contradict the weights that were given",
        "if the flag's split has changed, declare that or give only the arms' names; if not, exposures are being lost",
    ),
}


def problem(code: str, **facts: object) -> Problem:
    kind = KINDS[code]
    return Problem(code, f"{kind.cause.format(**facts)}; {kind.cure}", kind.holds)
