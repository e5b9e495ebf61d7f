"""The analysis of a table, and its result as notebooks want it."""

from __future__ import annotations

import io
import os
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streams.config.file import load_config
from streams.errors import InputError
from streams.ingest.files.events import Layout
from streams.model import codec
from streams.model.messages import Comparison, Status
from streams.model.names import suggest
from streams.offline import files, plotting, result
from streams.offline.backtest import Request

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class Result:
    """What `analyze` found. Its messages have the fields of those that a worker publishes."""

    def __init__(self, found: result.Result) -> None:
        self.decisions = found.decisions
        """The stops, earliest first."""
        self.status = found.statuses
        """One for each experiment, by name."""
        self.segments = found.segments or []
        """For the fields in `by`, greatest excess first. They describe, and decide nothing."""
        self.read = found.read
        self.rejected = found.rejected
        self.ignored = found.ignored
        self._found = found

    def __repr__(self) -> str:
        lines = [f"<armwatch.Result: {len(self.status)} experiments, {len(self.decisions)} stops, {self.read} rows>"]
        lines += [decision.reason for decision in self.decisions]
        lines += [f"{status.experiment}: {problem.message}" for status in self.status for problem in status.problems]
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """What `armwatch analyze --json` prints."""
        plain: dict[str, Any] = codec.to_plain(self._found.as_document())
        return plain

    def to_frame(self) -> pandas.DataFrame:
        """A pandas table with a row for each comparison: an experiment, a treatment arm and a metric."""
        if find_spec("pandas") is None:
            raise InputError("to_frame needs pandas: install armwatch[notebook]")
        import pandas

        stops = {(each.experiment, each.arm, each.metric): int(each.time) for each in self.decisions}
        rows = [
            _row(status, each, stops.get((status.experiment, each.arm, each.metric)))
            for status in self.status
            for each in status.comparisons
        ]
        frame = pandas.DataFrame(rows, columns=_COLUMNS)
        return frame.assign(stopped_at=pandas.to_datetime(frame["stopped_at"], unit="us", utc=True))

    def plot(self, experiment: str | None = None) -> Figure:
        """The evidence over time, for up to four comparisons with the most: of one experiment, or of all."""
        plotting.require_matplotlib()
        names = [status.experiment for status in self.status]
        if experiment is not None and experiment not in names:
            raise InputError(f"there is no experiment {experiment!r}{suggest(experiment, names)}")
        figure = plotting.draw(self._found, experiment)
        if figure is None:
            raise InputError("no event was counted, so there is nothing to plot")
        # A notebook shows a bare figure only once pyplot has been used.
        vars(figure)["_repr_png_"] = partial(_as_png, figure)
        return figure


def analyze(
    events: object,
    exposures: object | None = None,
    *,
    config: str | os.PathLike[str] | None = None,
    columns: Mapping[str, str] | None = None,
    by: str | Sequence[str] = (),
    time_format: str | None = None,
    date_order: str | None = None,
    **settings: object,
) -> Result:
    """Decide as a worker would have, with no Kafka.

    Parameters
    ----------
    events
        A pandas, Polars or Arrow table, a list of dicts, or the path of a file. Each row is an adverse event.
    exposures
        The same, of who got which arm. Events then need only a `time` and a `unit`, and no split is declared.
    config
        The path of a config file, for its `[defaults]` and `[experiments]`.
    columns
        The column that holds each field, where its name differs: `{"unit": "user_id"}`. A 'quoted' one is a constant.
    by
        Columns to make `segments` of.
    time_format, date_order
        For times that are text in an unusual form: a `strptime` format, or "dmy" or "mdy".
    settings
        Keys of an experiment's table, such as `rule="onset"` or `arms={"control": 9, "treatment": 1}`. They are
        added to `[defaults]`.

    Raises
    ------
    InputError
        If a setting is wrong, or no row can be used.
    """
    beneath = {} if exposures is None else files.BY_EXPOSURES
    loaded = load_config(None if config is None else Path(config), beneath=beneath, above=_as_in_toml(settings))
    layout = Layout(columns or {}, date_order=date_order, time_format=time_format, placeholders=loaded.placeholders)
    request = Request(by=[by] if isinstance(by, str) else by, keep_traces=True)
    exposures_input = None if exposures is None else _input("exposures", exposures, layout)
    return Result(files.analyze(loaded, _input("events", events, layout), exposures_input, request))


def _input(name: str, rows: object, layout: Layout) -> files.Input:
    if isinstance(rows, str | os.PathLike):
        return files.Input(Path(rows), layout)
    if isinstance(rows, list | tuple | Iterator) or hasattr(rows, "__arrow_c_stream__"):
        return files.Input(rows, layout)
    raise InputError(f"{name}: give a table, a list of dicts or a path, not a {type(rows).__name__}")


def _as_in_toml(value: Any) -> Any:
    """In a notebook, a setting is often worked out from the data."""
    match value:
        case Mapping():
            return {str(key): _as_in_toml(each) for key, each in value.items()}
        case list() | tuple() | np.ndarray():
            return list(map(_as_in_toml, value))
        case np.number() | np.bool_() | np.str_():
            return value.item()
        case timedelta():
            return f"{value // timedelta(microseconds=1)}us"
    return value


def _as_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()


_COLUMNS = [
    *("experiment", "arm", "metric", "state", "cleared", "control", "treatment", "expected_treatment"),
    *("ratio_low", "ratio_high", "p_value", "stopped_at", "problems"),
]


def _row(status: Status, comparison: Comparison, stopped_at: int | None) -> dict[str, object]:
    row: dict[str, object] = {
        "experiment": status.experiment,
        "arm": comparison.arm,
        "metric": comparison.metric,
        "state": comparison.state,
        "cleared": comparison.cleared,
        **comparison.counts,
        "expected_treatment": comparison.expected_treatment,
        "p_value": comparison.p_value,
        "stopped_at": stopped_at,
        "problems": ", ".join(problem.code for problem in status.problems),
    }
    if "ratio" in comparison.intervals:
        low, high = comparison.intervals["ratio"]
        row |= {"ratio_low": low, "ratio_high": float("inf") if high is None else high}
    return row
