"""How often each scenario is stopped, through the real engine, with and without harm."""

import argparse
import math
from collections.abc import Iterator

import numpy as np

from benchmarks.scenarios import SCENARIOS, START, Scenario, Traffic
from monitor import rules
from streams.config.experiments import read_settings
from streams.engine.log import ITEM, Cut, Entry, Envelope, Label, Subject, Watermarks
from streams.engine.policy import Policy
from streams.engine.shard import Shard
from streams.engine.storage.rows import MemoryStore
from streams.model.settings import Settings

_CUTS = 100


def draw(scenario: Scenario, harm: float, runs: int, seed: int) -> list[Traffic]:
    rng = np.random.default_rng(seed)
    return [scenario.traffic(rng, harm) for _ in range(runs)]


def stopped(scenario: Scenario, rule: str, runs: list[Traffic]) -> int:
    """Each run is an experiment of its own, in one shard."""
    settings = read_settings(scenario.settings, scenario.name, {"rule": rule})
    store = MemoryStore()
    shard = Shard(store, Policy("definitions", settings, True, len(runs), estimates="none"))
    for _ in shard.fold(enumerate(_log(runs, settings))):
        pass
    assert not shard.needs_cuts
    return len({decision.run.experiment for decision in shard.checkpoint().reports.decisions})


def stopped_by_bare_test(runs: list[Traffic]) -> int:
    """The paper's rule as it stands: two equal arms, and every event counted as it is read."""
    rule, count = rules.Poisson(), 0
    for run in runs:
        adverse = run[~run["exposure"]]
        treated = adverse["arm"][np.argsort(adverse["time"] + adverse["delay"], kind="stable")] > 0
        count += bool(
            rule.log_e(rule.terms((~treated).cumsum() * 1.0, treated.cumsum() * 1.0, 1)).max() >= math.log(20)
        )
    return count


def _log(runs: list[Traffic], settings: Settings) -> Iterator[Entry]:
    metrics = [*(settings.metrics or [None])]
    labels: list[Label] = [
        Subject(str(run), arm, metric, exposure)
        for run in range(len(runs))
        for arm in settings.arms
        for metric in metrics
        for exposure in (False, True)
    ]
    events, run = np.concatenate(runs), np.arange(len(runs)).repeat([len(each) for each in runs])
    items = np.zeros(len(events), ITEM)
    items["label"] = ((run * len(settings.arms) + events["arm"]) * len(metrics) + events["metric"]) * 2 + events[
        "exposure"
    ]
    items["time"], items["id"], items["unit"] = (START + events["time"]) * 1e6, events["id"], events["unit"]
    arrivals = events["time"] + events["delay"]
    order = arrivals.argsort()
    items, arrivals, start = items[order], arrivals[order], 0
    items["offset"] = np.arange(len(items))
    for moment in [*np.linspace(0, arrivals[-1], _CUTS), *(arrivals[-1] + np.arange(3, 12, 3))]:
        end, clock = int(arrivals.searchsorted(moment, "right")), int((START + moment) * 1e6)
        yield Envelope("events", 0, start, end, labels, items[start:end].tobytes())
        yield Cut(1, clock, clock, clock, {"events": Watermarks("", [0], [end])})
        start = end


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs = parser.parse_args().runs
    print(
        "| Scenario | False stops: bare test | `poisson` | `conditional` | Harm | Caught: `poisson` | `conditional` |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    for scenario in SCENARIOS:
        counts, compared = np.zeros(5), "baseline" not in scenario.settings
        for first in range(0, runs, 100):
            harmless, harmful = (draw(scenario, harm, min(100, runs - first), first) for harm in (1, scenario.harm))
            by_rule = [stopped(scenario, rule, each) for each in (harmless, harmful) for rule in rules.NAMES[:2]]
            counts += [stopped_by_bare_test(harmless), *by_rule]
        cells = [f"{count / runs:.1%}" if compared or index % 2 else "" for index, count in enumerate(counts)]
        print("|", " | ".join([scenario.name, *cells[:3], f"×{scenario.harm:g}", *cells[3:]]), "|", flush=True)


if __name__ == "__main__":
    main()
