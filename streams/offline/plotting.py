"""An analysis as a picture."""

from __future__ import annotations

import logging
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streams.engine.reports import Trace
from streams.errors import InputError
from streams.model.messages import Decision
from streams.model.text import printable
from streams.offline.result import Result
from streams.output.figures import figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from monitor._plots import History

log = logging.getLogger(__name__)

_MOST_COMPARISONS = 4


def check_can_plot(path: Path) -> None:
    """Before the long work, not after it."""
    if path.suffix.lower() not in (".png", ".svg"):
        raise InputError(f"cannot plot to {path}: the name must end in .png or .svg")
    if not path.parent.is_dir():
        raise InputError(f"cannot plot to {path}: there is no folder {path.parent}")
    require_matplotlib()


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise InputError("plots need matplotlib: install armwatch[plot]")


def save(figure: Figure, path: Path) -> None:
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def draw(result: Result, experiment: str | None = None) -> Figure | None:
    """The comparisons with the strongest evidence, or None if no event was counted."""
    from monitor._plots import application

    traces = [trace for trace in result.traces if experiment in (None, trace.run.experiment)]
    if not traces:
        return None
    traces.sort(key=lambda trace: -trace.readings["peak"][-1])
    if len(traces) > _MOST_COMPARISONS:
        log.info("The plot shows the %d of %d comparisons with the most evidence", _MOST_COMPARISONS, len(traces))
    return application([_history(trace, result.decisions) for trace in traces[:_MOST_COMPARISONS]])


def _history(trace: Trace, decisions: list[Decision]) -> History:
    from monitor._plots import History

    (points,) = figures([trace])
    experiment, _, settings = trace.run
    arm = settings.arms[trace.arm]
    metric = settings.metric_name(trace.metric)
    names = {"treatment": arm} if settings.control is None else {"control": settings.control, "treatment": arm}
    stop = next(
        (each for each in decisions if (each.experiment, each.arm, each.metric) == (experiment, arm, metric)), None
    )
    readings = trace.readings
    in_this_phase = readings["phase_treatment"] - readings["ratio"] * readings["phase_control"]
    return History(
        title=printable(f"{experiment}: {arm}{f', {metric}' if metric else ''}"),
        times=readings["time"].astype("datetime64[us]"),
        names={role: printable(name) for role, name in names.items()},
        counts={role: readings[role] for role in names},
        bands={name: np.array([point.intervals[name] for point in points], float) for name in points[0].intervals},
        p_values=np.array([point.p_value for point in points]),
        alpha=settings.alpha_each,
        expected=readings["expected"],
        excess=readings["treatment"] - readings["expected"] if settings.baseline else in_this_phase,
        stop=np.datetime64(int(stop.time), "us") if stop else None,
        onset=np.datetime64(int(stop.onset.time), "us") if stop and stop.onset else None,
    )
