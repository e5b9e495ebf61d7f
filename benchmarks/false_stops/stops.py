"""How often each scenario is stopped under each rule, with and without harm."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

import monitor
from benchmarks.false_stops.traffic import TREATMENT, Scenario, Traffic, one_a_second
from benchmarks.false_stops.trials import run_all
from monitor import rules

COLUMNS = (*rules.NAMES, "renew")
"""The last is the onset rule, with about four periods in a run."""
_RECORDS_AT_ONCE = 2_000_000


def stopped(
    scenario: Scenario, harm: float, runs: int, seed: int = 0, columns: Sequence[str] = COLUMNS
) -> Counter[str]:
    """How many runs are stopped in each column that suits the scenario. All columns see the same runs."""
    counts: Counter[str] = Counter()
    for batch in batches(scenario, harm, runs, seed):
        for column in columns:
            if overrides := _overrides(scenario, column, batch):
                counts[column] += len(run_all(scenario, batch, overrides).stops)
    return counts


def stopped_by_bare_test(scenario: Scenario, runs: int, seed: int = 0) -> int:
    """The paper's rule as it stands: two equal arms, and every event counted as it is read."""
    drawn = (run for batch in batches(scenario, 1, runs, seed) for run in batch)
    return sum(first_crossing(run, rules.Poisson()) is not None for run in drawn)


def first_crossing(run: Traffic, rule: rules.Rule) -> int | None:
    """The number of events at which a rule with no guard would stop, at α = 0.05 and equal shares."""
    events = run[~run["exposure"]]
    treatment = (events["arm"][events["arrival"].argsort(kind="stable")] >= TREATMENT).astype(float)
    ones = np.ones(len(events))
    ticks = rules.Ticks(np.zeros(1, int), 1 - treatment, treatment, share=ones / 2, released=ones)
    _, log_e = rule.advance(rule.start()[None], ticks, at=ones > 0)
    crossings = np.flatnonzero(log_e >= math.log(20))
    return int(crossings[0]) + 1 if len(crossings) else None


def unmoved_by_guards(rule: str, harm: float, runs: int) -> float:
    """Of the runs on clean data that the rule alone would stop, the part that the engine stops at that very event."""
    (enough,) = monitor.events_to_stop(harm, [0.99], rule=rule)
    clean = Scenario("clean", lambda rng, harm: one_a_second(rng, (enough, harm)))
    is_unmoved = []
    for batch in batches(clean, harm, runs, seed=0):
        stops = run_all(clean, batch, {"rule": rule}).stops
        for index, run in enumerate(batch):
            if crossing := first_crossing(run, rules.named(rule)):
                is_unmoved.append(index in stops and sum(stops[index].counts.values()) == crossing)
    return float(np.mean(is_unmoved))


def batches(scenario: Scenario, harm: float, runs: int, seed: int) -> Iterator[list[Traffic]]:
    """The runs, in lists that are small enough to hold in memory."""
    rng = np.random.default_rng(seed)
    batch: list[Traffic] = []
    for left in reversed(range(runs)):
        batch.append(scenario.traffic(rng, harm))
        if not left or len(batch) * len(batch[0]) >= _RECORDS_AT_ONCE:
            yield batch
            batch = []


def _overrides(scenario: Scenario, column: str, batch: Sequence[Traffic]) -> dict[str, object] | None:
    has_control = "baseline" not in scenario.settings
    if column == "renew":
        period_s = math.ceil(batch[0]["arrival"].max() / 4)
        return {"rule": "onset" if has_control else "poisson", "renew": f"{period_s}s"}
    return {"rule": column} if has_control or column == "poisson" else None
