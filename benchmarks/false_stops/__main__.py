"""Prints the tables of docs/simulations.md. All of them together take about an hour."""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks.false_stops import clearing, declared, dirty, exposed, late_harm, stops
from benchmarks.false_stops.traffic import Scenario
from monitor import rules

Rows = Iterator[list[str]]
"""The headings come first."""

_RULES = [f"`{name}`" for name in rules.NAMES]
_HARMFUL_PART = 5  # there is one harmful run for this many harmless ones


def _percents(counts: Counter[str], runs: int, digits: int = 1, columns: Sequence[str] = stops.COLUMNS) -> list[str]:
    return [f"{counts[column] / runs:.{digits}%}" if column in counts else "-" for column in columns]


def _false_stops(scenarios: Sequence[Scenario], runs: int, *, bare: bool = False) -> Rows:
    yield ["False stops", *(["Bare test"] if bare else []), *_RULES, "`renew`", "Harm caught, in that order"]
    harmful_runs = max(runs // _HARMFUL_PART, 1)
    for scenario in scenarios:
        row = [scenario.name]
        if bare:
            has_control = "baseline" not in scenario.settings
            row.append(f"{stops.stopped_by_bare_test(scenario, runs) / runs:.1%}" if has_control else "-")
        caught = _percents(stops.stopped(scenario, scenario.harm, harmful_runs, seed=1), harmful_runs, digits=0)
        yield [*row, *_percents(stops.stopped(scenario, 1, runs), runs), ", ".join(caught)]


def _long_runs(runs: int) -> Rows:
    yield ["False stops", *_RULES, "`renew`"]
    yield [late_harm.MILLION_EVENTS.name, *_percents(stops.stopped(late_harm.MILLION_EVENTS, 1, runs), runs, digits=0)]


def _delays(runs: int) -> Rows:
    yield ["Median events from the start of the harm to the stop", *_RULES, "`onset`, with its guard"]
    for harm, healthy, harmed in (2, 0, 400), (5, 0, 100), (2, 1000, 800), (1.25, 20_000, 10_000), (3, 20_000, 2000):
        delays = partial(late_harm.delays, harm=harm, healthy=healthy, harmed=harmed, runs=runs)
        columns = [*map(delays, rules.NAMES), delays("onset", guard=True)]
        when = f"after {healthy:,} healthy events" if healthy else "from the start"
        yield [f"×{harm:g} {when}", *(f"{np.median(column):,.0f}" for column in columns)]


def _saturation(runs: int) -> Rows:
    yield ["Stopped", *_RULES, *(f"{rule}, `renew`" for rule in _RULES)]
    for scenario, harm in [
        (late_harm.LATE_IN_SATURATION, 3),
        (late_harm.UNEQUAL_USERS, 1),
        (late_harm.EVEN_USERS, 0.5),
        (late_harm.EVEN_USERS, 0.8),
        (late_harm.EVEN_USERS, 0.9),
    ]:
        cells = []
        for each in scenario, late_harm.renewed(scenario):
            cells += _percents(stops.stopped(each, harm, runs, columns=rules.NAMES), runs, columns=rules.NAMES)
        yield [f"×{harm:g} {scenario.name}", *cells]


def _clearing(runs: int) -> Rows:
    yield ["Cleared, with `tolerance = 0.25`", "At any time", "At the end"]
    dead = *clearing.DEAD_FEEDS, clearing.DEAD_AND_SMALL, clearing.DEAD_ONCE_CLEARED
    for scenario in clearing.HARMLESS, *clearing.AT_THE_TOLERANCE, *dead:
        yield [scenario.name, *(f"{count / runs:.1%}" for count in clearing.cleared(scenario, runs))]


def _clean(runs: int) -> Rows:
    harms = 1.5, 2, 5, 20
    yield ["Stops on clean data that no guard moves", *(f"×{harm:g}" for harm in harms)]
    for rule in "poisson", "conditional":
        yield [f"`{rule}`", *(f"{stops.unmoved_by_guards(rule, harm, runs):.1%}" for harm in harms)]


TABLES: dict[str, tuple[Callable[[int], Rows], int]] = {
    "declared": (partial(_false_stops, declared.SCENARIOS, bare=True), 500),
    "dirty": (partial(_false_stops, [*dirty.SCENARIOS, *dirty.BEYOND_THE_GUARDS]), 500),
    "exposures": (partial(_false_stops, exposed.SCENARIOS), 400),
    "long": (_long_runs, 50),
    "delays": (_delays, 300),
    "saturation": (_saturation, 200),
    "clearing": (_clearing, 500),
    "clean": (_clean, 1000),
}
"""Each table, and its usual number of runs."""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.false_stops", description=__doc__)
    parser.add_argument("--table", action="append", choices=TABLES, help="only this table; may be repeated")
    parser.add_argument("--runs", type=int, help="for each cell, in place of the table's usual number")
    arguments = parser.parse_args()
    for name in arguments.table or TABLES:
        make_rows, usual_runs = TABLES[name]
        runs = arguments.runs or usual_runs
        rows = make_rows(runs)
        headings = next(rows)
        print(f"\n{name}, {runs} runs:\n\n| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
