"""What the newest records of a topic look like to armwatch."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from streams.config.file import Config
from streams.engine.log import Skipped, Subject, Unusable, Watermarks
from streams.ingest.columns import Columns, parse_columns
from streams.ingest.mapping import read_columns
from streams.kafka.cluster import TIMEOUT_S, Cluster
from streams.kafka.reading import read_ranges
from streams.model.arrays import Ints, Structs
from streams.model.settings import Settings
from streams.model.time import SECOND, format_duration, format_time
from streams.output.figures import Json

_EXAMPLES = 3


class Sample:
    def __init__(self) -> None:
        self.records = 0
        self.examples: list[Json] = []
        self.rejected: Counter[Unusable] = Counter()
        self.skipped: Counter[str] = Counter()
        self.subjects: Counter[Subject] = Counter()
        self._items: dict[str, list[Structs]] = defaultdict(list)

    @classmethod
    def take(cls, cluster: Cluster, config: Config, topic: str, marks: Watermarks, size: int) -> "Sample":
        spans = dict(enumerate(zip(marks.lows, marks.highs, strict=True)))
        each = math.ceil(size / max(sum(low < high for low, high in spans.values()), 1))
        ranges = {(topic, index): (max(low, high - each), high) for index, (low, high) in spans.items()}
        sample = cls()
        for records in read_ranges(cluster, ranges, TIMEOUT_S):
            sample.records += len(records.offsets)
            sample._add(read_columns(records, config.sources_of(topic)), records.partition)
        return sample

    def _add(self, columns: Columns, partition: int) -> None:
        labels, items = parse_columns(columns)
        for index in np.unique(items["label"]).tolist():
            label, rows = labels[index], (items["label"] == index).nonzero()[0]
            if isinstance(label, Unusable):
                self.rejected[label] += len(rows)
            elif isinstance(label, Skipped):
                self.skipped[label.reason] += len(rows)
            elif isinstance(label, Subject) and label.experiment and label.arm:
                self.subjects[label] += len(rows)
                self._items[label.experiment].append(items[rows])
                if len(self.examples) < _EXAMPLES:
                    self.examples.append(_example(label, columns, items, int(rows[0]), partition))

    def report(self, declared: Mapping[str, Settings], defaults: Settings) -> Json:
        experiments = {name: np.concatenate(tables) for name, tables in sorted(self._items.items())}
        events = sum(map(len, experiments.values()))
        disorder = np.concatenate([np.zeros(1), *map(_disorder, experiments.values())])
        nearly_all = np.quantile(disorder, 0.999, method="higher")
        return {
            "records": self.records,
            "events": events,
            "examples": self.examples,
            "skipped": dict(self.skipped),
            "rejected": [
                {"reason": each.reason, "detail": each.detail, "count": n} for each, n in self.rejected.items()
            ],
            **{
                f"without_{name}": sum(int((items[name] == 0).sum()) for items in experiments.values()) / max(events, 1)
                for name in ("id", "unit")
            },
            "out_of_order_s": {"p99.9": float(nearly_all) / SECOND, "most": float(disorder.max()) / SECOND},
            "suggested_lateness": format_duration(max(2, math.ceil(1.5 * nearly_all / SECOND)) * SECOND),
            "experiments": list(self._experiments(declared, defaults)),
        }

    def _experiments(self, declared: Mapping[str, Settings], defaults: Settings) -> Iterator[Json]:
        arms: dict[str, Counter[str]] = defaultdict(Counter)
        metrics: dict[str, Counter[str]] = defaultdict(Counter)
        for subject, count in self.subjects.items():
            assert subject.experiment and subject.arm
            arms[subject.experiment][subject.arm] += count
            if subject.metric and not subject.exposure:
                metrics[subject.experiment][subject.metric] += count
        for name in sorted(arms):
            settings = declared.get(name, defaults)
            yield {
                "experiment": name,
                "declared": name in declared,
                "arms": dict(arms[name]),
                "unknown_arms": sorted(arms[name].keys() - settings.arms),
                "unseen_arms": [arm for arm in settings.arms if arm not in arms[name]],
                "metrics": dict(metrics[name]),
                "other_metrics": sorted(metrics[name].keys() - settings.metrics) if settings.metrics else [],
                "unseen_metrics": [metric for metric in settings.metrics if metric not in metrics[name]],
            }


def _example(subject: Subject, columns: Columns, items: Structs, row: int, partition: int) -> Json:
    return {
        "partition": partition,
        "offset": columns.offsets[row],
        "experiment": subject.experiment,
        "arm": subject.arm,
        "time": format_time(items["time"].item(row)),
        **{name: columns.values[name][row] if items[name][row] else None for name in ("id", "unit")},
        "metric": subject.metric,
        "kind": "exposure" if subject.exposure else "adverse",
    }


def _disorder(items: Structs) -> Ints:
    """For each event, how long after some later event it came, going by record timestamps."""
    stamps = items["stamp"][np.lexsort((items["stamp"], items["time"]))]
    return np.asarray(stamps - np.minimum.accumulate(stamps[::-1])[::-1])
