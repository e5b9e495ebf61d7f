"""Prometheus metrics. Every worker reports the same figures, for the whole deployment."""

from collections import Counter
from collections.abc import Iterator, Mapping

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from streams.experiments.view import StatusView
from streams.model.time import SECOND, parse_time
from streams.output.figures import Json

_MOST_COMPARISONS = 200
_STATES = ("watching", "held", "stopped", "ended")


class _Snapshot:
    def __init__(self, view: StatusView, now: int) -> None:
        self._view, self._now = view, now

    def collect(self) -> Iterator[Metric]:
        view, statuses = self._view, list(self._view.statuses(self._now).values())
        beats, tallies = view.heartbeats(), view.tallies()
        open_runs = [status for status in statuses if status["state"] != "ended"]
        in_runs: Counter[str] = sum((Counter(status["ignored"]) for status in open_runs), Counter())
        states = Counter(dict.fromkeys(_STATES, 0))
        states.update(status["state"] for status in statuses)

        yield CounterMetricFamily("armwatch_events", "Events and other records read.", sum(b["read"] for b in beats))
        yield _by(CounterMetricFamily, "rejected", "Records rejected.", "reason", tallies["rejected"])
        yield _by(CounterMetricFamily, "ignored", "Records ignored outside any run.", "reason", tallies["ignored"])
        yield _by(GaugeMetricFamily, "run_ignored", "Events that the open runs have ignored.", "reason", in_runs)
        lags = {str(beat["shard"]): self._lag_s(beat) for beat in beats}
        yield _by(GaugeMetricFamily, "lag_seconds", "How far counting is behind arrival.", "shard", lags)
        yield _by(GaugeMetricFamily, "experiments", "Experiments, by their latest run.", "state", states)
        yield GaugeMetricFamily(
            "armwatch_stale_experiments", "Open runs that are stale.", sum(s["stale"] for s in open_runs)
        )
        yield from _evidence([status for status in open_runs if status["declared"]])
        actions = GaugeMetricFamily("armwatch_actions", "Actions, by their outcome.", labels=["action", "state"])
        for labels, count in Counter((each["action"], each["state"]) for each in view.outcomes()).items():
            actions.add_metric(labels, count)
        yield actions

    def _lag_s(self, beat: Json) -> float:
        times = [beat["as_of"], *beat["as_of_by_lateness"].values()]
        return (self._now - parse_time(min(times))) / SECOND if all(times) else float("inf")


def exposition(view: StatusView, now: int) -> bytes:
    return generate_latest(_Snapshot(view, now))


def _by(
    family: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    meaning: str,
    label: str,
    values: Mapping[str, float],
) -> Metric:
    metric = family(f"armwatch_{name}", meaning, labels=[label])
    for key, value in values.items():
        metric.add_metric([key], value)
    return metric


def _evidence(declared: list[Json]) -> Iterator[Metric]:
    """Only a person can add a label here, and only the comparisons with the most evidence have one."""
    pairs = [(status["experiment"], comparison) for status in declared for comparison in status["comparisons"]]
    pairs.sort(key=lambda pair: -pair[1]["log_e"])
    for key, meaning in ("log_e", "The evidence of harm now."), ("p_value", "The anytime-valid p-value."):
        metric = GaugeMetricFamily(f"armwatch_{key}", meaning, labels=["experiment", "arm", "metric"])
        for experiment, comparison in pairs[:_MOST_COMPARISONS]:
            metric.add_metric([experiment, comparison["arm"], comparison["metric"] or ""], comparison[key])
        yield metric
