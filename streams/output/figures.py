"""The counts, evidence and intervals that decisions, statuses and estimates all carry."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import count, pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

import monitor
from streams.engine.reports import READING, Trace
from streams.model.arrays import Ints, Structs, concatenate
from streams.model.messages import Figures

Value = TypeVar("Value")

_CASE = np.dtype([*READING.descr[1:-2], ("alpha", "<f8"), ("phi", "<f8"), ("baseline", "<i8")])
"""All that the intervals depend on: a reading less its time and its evidence, and three settings."""
_SETTINGS = np.dtype(_CASE.descr[-3:])


class FigureTable(NamedTuple):
    """The figures of many readings. Young runs pass through the same small counts, and share what follows from them."""

    shared: list[dict[str, Any]]
    """The fields of `Figures` but for the two below. Do not change them."""
    codes: list[int]
    """For each reading, an index into `shared`."""
    log_e: list[float]
    p_value: list[float]

    def part(self, rows: slice) -> "FigureTable":
        return FigureTable(self.shared, self.codes[rows], self.log_e[rows], self.p_value[rows])

    def each(self) -> Iterator[Figures]:
        for code, log_e, p_value in zip(self.codes, self.log_e, self.p_value, strict=True):
            yield Figures(log_e=log_e, p_value=p_value, **self.shared[code])


def figures(traces: Sequence[Trace]) -> Iterator[list[Figures]]:
    """For each trace, the figures of each of its readings."""
    return by_trace(traces, list(figure_table(traces).each()))


def figure_table(traces: Sequence[Trace]) -> FigureTable:
    if not traces:
        return FigureTable([], [], [], [])
    readings = concatenate([trace.readings for trace in traces])
    pairs = [(trace.alpha, trace.run.settings) for trace in traces]
    terms = np.array([(alpha, each.phi, each.baseline is not None) for alpha, each in pairs], _SETTINGS)
    cases = np.empty((len(readings), _CASE.itemsize // 8), np.int64)
    cases[:, :-3] = readings.view(np.int64).reshape(len(readings), -1)[:, 1:-2]
    cases[:, -3:] = terms.view(np.int64).reshape(-1, 3).repeat([len(trace.readings) for trace in traces], axis=0)
    distinct, codes = dictionary_encode(cases.view(f"V{_CASE.itemsize}").ravel().tolist(), len(cases))
    shared = _shared_fields(np.frombuffer(b"".join(distinct), _CASE))
    return FigureTable(shared, codes.tolist(), readings["log_e"].tolist(), np.exp(-readings["peak"]).tolist())


def dictionary_encode(values: Iterable[Value], size: int) -> tuple[list[Value], Ints]:
    """The distinct values, and each value's index among them."""
    index: dict[Value, int] = defaultdict(count().__next__)
    codes = np.fromiter(map(index.__getitem__, values), np.int64, size)
    return list(index), codes


def by_trace(traces: Sequence[Trace], for_each_reading: list[Value]) -> Iterator[list[Value]]:
    edges = np.cumsum([0, *(len(trace.readings) for trace in traces)]).tolist()
    return (for_each_reading[start:end] for start, end in pairwise(edges))


def _shared_fields(cases: Structs) -> list[dict[str, Any]]:
    columns = [cases[name].tolist() for name in ("control", "treatment", "alpha", "expected")]
    found = [
        {
            "counts": {"control": control, "treatment": treatment},
            "alpha": alpha,
            "intervals": {"control": (a0, a1), "treatment": (b0, b1), "difference": (d0, d1), "ratio": (r0, r1)},
            "expected_treatment": expected,
        }
        for control, treatment, alpha, expected, a0, a1, b0, b1, d0, d1, r0, r1 in zip(
            *columns, *_interval_ends(cases), strict=True
        )
    ]
    (alone,) = cases["baseline"].nonzero()
    if len(alone):
        own = cases[alone]
        ends = np.column_stack(monitor.interval(own["treatment"], own["alpha"], own["phi"])).tolist()
        for index, (low, high) in zip(alone.tolist(), ends, strict=True):
            each = found[index]
            del each["counts"]["control"]
            each |= {"intervals": {"treatment": (low, high)}, "expected": each["expected_treatment"]}
    return found


def _interval_ends(cases: Structs) -> list[list[Any]]:
    """Of control, treatment, difference and ratio. The last two describe the current phase alone."""
    ratio = np.where(cases["ratio"] > 0, cases["ratio"], 1.0)
    now = monitor.compare(cases["phase_control"], cases["phase_treatment"], cases["alpha"], cases["phi"], ratio)
    ends = np.array([*now.control, *now.treatment, *now.difference, *now.rate_ratio])
    ramped = (cases["phase_control"] != cases["control"]) | (cases["phase_treatment"] != cases["treatment"])
    if ramped.any():
        whole = monitor.compare(*(cases[name][ramped] for name in ("control", "treatment", "alpha", "phi")))
        ends[:4, ramped] = *whole.control, *whole.treatment
    rows: list[list[Any]] = ends.tolist()
    for unbounded in np.isinf(ends[-1]).nonzero()[0].tolist():
        rows[-1][unbounded] = None
    return rows
