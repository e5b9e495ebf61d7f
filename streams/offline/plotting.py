"""An analysis as a picture."""

import logging
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from streams.engine.reports import Trace
from streams.errors import InputError
from streams.model.arrays import join
from streams.model.text import printable
from streams.offline.analysis import Result
from streams.output.figures import figures

log = logging.getLogger(__name__)

_MOST_COMPARISONS = 4
_MOST_POINTS = 4000


def check_can_plot(path: Path) -> None:
    """Before the long work, not after it."""
    if path.suffix.lower() not in (".png", ".svg"):
        raise InputError(f"cannot plot to {path}: the name must end in .png or .svg")
    if not path.parent.is_dir():
        raise InputError(f"cannot plot to {path}: there is no folder {path.parent}")
    if find_spec("matplotlib") is None:
        raise InputError("plots need matplotlib: install armwatch[plot]")


def save(figure: Any, path: Path) -> None:
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def plot(result: Result, path: Path) -> None:
    """Shows the comparisons with the strongest evidence."""
    from monitor._plots import History, application

    pieces = defaultdict(list)
    for trace in result.traces:
        pieces[trace.run.experiment, trace.arm, trace.metric].append(trace)
    if not pieces:
        log.warning("No event was counted, so there is nothing to plot")
        return
    ranked = sorted(pieces.values(), key=lambda traces: -traces[-1].readings["peak"][-1])
    if len(ranked) > _MOST_COMPARISONS:
        log.info("The plot shows the %d of %d comparisons with the most evidence", _MOST_COMPARISONS, len(ranked))
    save(application([History(**_history(traces, result)) for traces in ranked[:_MOST_COMPARISONS]]), path)


def _history(traces: list[Trace], result: Result) -> dict[str, Any]:
    readings = join([trace.readings for trace in traces])
    shown = np.unique(np.linspace(0, len(readings) - 1, _MOST_POINTS).astype(int))
    trace = traces[0]._replace(readings=readings[shown])
    (points,) = figures([trace])
    experiment, _, settings = trace.run
    arm, metric = settings.arms[trace.arm], settings.metric_name(trace.metric)
    names = {"control": settings.control, "treatment": arm}
    stops = [
        np.datetime64(each["time"].rstrip("Z"))
        for each in result.decisions
        if (each["experiment"], each["arm"], each["metric"]) == (experiment, arm, metric)
    ]
    return {
        "title": printable(f"{experiment}: {arm}{f', {metric}' if metric else ''}"),
        "times": trace.readings["time"].astype("datetime64[us]"),
        "names": {role: printable(name) for role, name in names.items() if name is not None},
        "counts": {role: trace.readings[role] for role in names},
        "bands": {name: np.array([point["intervals"][name] for point in points]) for name in points[0]["intervals"]},
        "p_values": np.array([point["p_value"] for point in points]),
        "alpha": settings.alpha_each,
        "expected": trace.readings["expected"] if settings.baseline else None,
        "stop": stops[0] if stops else None,
    }
