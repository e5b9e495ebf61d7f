"""The counts, evidence and intervals that decisions, statuses and estimates all carry."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import monitor
from streams.engine.reports import Trace
from streams.engine.units import Floats, Table, join

Json = dict[str, Any]


def figures(traces: Sequence[Trace]) -> Iterator[list[Json]]:
    """For each trace, the figures of each of its readings. All intervals are worked out in one go."""
    if not traces:
        return
    readings, sizes = join([trace.readings for trace in traces]), [len(trace.readings) for trace in traces]
    settings = np.array([(trace.run.settings.alpha_each, trace.run.settings.phi) for trace in traces])
    alpha, phi = settings.repeat(sizes, axis=0).T
    columns = [readings[name].tolist() for name in ("control", "treatment", "log_e")]
    rows = list(zip(*columns, np.exp(-readings["peak"]).tolist(), _intervals(readings, alpha, phi), strict=True))
    end = 0
    for trace, size in zip(traces, sizes, strict=True):
        own, end = rows[end : end + size], end + size
        yield (_against_baseline if trace.run.settings.baseline else _against_control)(trace, own)


def _against_control(trace: Trace, rows: list[Any]) -> list[Json]:
    alpha = trace.run.settings.alpha_each
    return [
        {
            "counts": {"control": control, "treatment": treatment},
            "log_e": log_e,
            "p_value": p_value,
            "alpha": alpha,
            "intervals": {"control": ends[0], "treatment": ends[1], "difference": ends[2], "ratio": ends[3]},
        }
        for control, treatment, log_e, p_value, ends in rows
    ]


def _against_baseline(trace: Trace, rows: list[Any]) -> list[Json]:
    alpha, readings = trace.run.settings.alpha_each, trace.readings
    bounds = np.column_stack(monitor.interval(readings["treatment"], alpha, trace.run.settings.phi)).tolist()
    return [
        {
            "counts": {"treatment": treatment},
            "expected": expected,
            "log_e": log_e,
            "p_value": p_value,
            "alpha": alpha,
            "intervals": {"treatment": ends},
        }
        for (_, treatment, log_e, p_value, _), expected, ends in zip(
            rows, readings["expected"].tolist(), bounds, strict=True
        )
    ]


def _intervals(readings: Table, alpha: Floats, phi: Floats) -> list[Any]:
    """By reading: control, treatment, difference and ratio. The last two describe the current phase alone."""
    ratio = np.where(readings["ratio"] > 0, readings["ratio"], 1.0)
    now = monitor.compare(readings["phase_control"], readings["phase_treatment"], alpha, phi, ratio)
    ends = np.array([now.control, now.treatment, now.difference, now.rate_ratio])
    ramped = (readings["phase_control"] != readings["control"]) | (readings["phase_treatment"] != readings["treatment"])
    if ramped.any():
        whole = monitor.compare(readings["control"][ramped], readings["treatment"][ramped], alpha[ramped], phi[ramped])
        ends[:2, :, ramped] = whole.control, whole.treatment
    return ends.transpose(2, 0, 1).tolist()  # type: ignore[no-any-return]
