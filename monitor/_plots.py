"""The paper's figures. This is the only module that uses matplotlib, and it saves nothing."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

import monitor
from monitor import theory
from monitor._arguments import Floats

_CONTROL, _TREATMENT, _BOTH, _STOP = "#2166ac", "#d95f02", "#5e3c99", "#b2182b"
_COLOURS = {"control": _CONTROL, "treatment": _TREATMENT}
_ALPHA, _PHI, _DURATION = 0.05, 1, 40


class History(NamedTuple):
    """One comparison over time. `counts` and `bands` are by role; a band has a row of two ends for each time."""

    title: str
    times: Any
    names: dict[str, str]
    counts: dict[str, Floats]
    bands: dict[str, Floats]
    p_values: Floats
    alpha: float
    expected: Floats
    """The treatment's count at control's rate, or with no control, at the ceiling."""
    excess: Floats
    """What the band for the difference surrounds."""
    stop: Any
    onset: Any


def application(histories: Sequence[History]) -> Figure:
    """For each comparison, a column: its events, both arms' bands, the difference's band, and the p-value."""
    figure = Figure(figsize=(max(8, 5.5 * len(histories)), 9), layout="constrained")
    grid = figure.subplots(4, len(histories), sharex="col", squeeze=False, height_ratios=[1, 4, 3, 3])
    for history, column in zip(histories, grid.T, strict=True):
        for draw, axes in zip((_events, _counts, _excess, _p_value), column, strict=True):
            draw(axes, history)
            for label, time, style in ("harm began", history.onset, ":"), ("stop", history.stop, "--"):
                if time is not None:
                    axes.axvline(time, color=_STOP, linestyle=style, label=label if draw is _p_value else None)
        column[-1].legend(loc="lower left")
        _time_axis(column[-1], history.times)
    return figure


def _events(axes: Axes, history: History) -> None:
    axes.set_title(_literal(history.title), loc="left", wrap=True)
    for row, (role, counts) in enumerate(history.counts.items()):
        happened = history.times[np.diff(counts, prepend=0) > 0]
        axes.vlines(happened, row - 0.35, row + 0.35, color=_COLOURS[role], linewidth=0.6, alpha=0.6)
    axes.set_yticks(range(len(history.names)), [_literal(name[:16]) for name in history.names.values()])


def _counts(axes: Axes, history: History) -> None:
    for role, name in history.names.items():
        _band(axes, history.times, history.counts[role], history.bands[role].T, _COLOURS[role], _literal(f" {name}"))
    if "control" not in history.counts:
        axes.plot(history.times, history.expected, "--", color=_CONTROL, label=" ceiling")
    elif not np.allclose(history.expected, history.counts["control"]):
        label = _literal(f" {history.names['treatment']}, at control's rate")
        axes.step(history.times, history.expected, "k--", where="post", linewidth=1, label=label)
    axes.set_ylabel("events, with the band\nfor their mean")
    axes.legend(loc="upper left")


def _excess(axes: Axes, history: History) -> None:
    has_control = "control" in history.counts
    ends = history.bands["difference"].T if has_control else history.bands["treatment"].T - history.expected
    _band(axes, history.times, history.excess, ends, _BOTH, None)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set_ylabel("events added\nby the treatment")


def _p_value(axes: Axes, history: History) -> None:
    axes.step(history.times, history.p_values, where="post", color=_BOTH)
    axes.axhline(history.alpha, color="black", linewidth=0.8, linestyle=":", label=f"α = {history.alpha:.3g}")
    floor = max(min(history.p_values.min(), history.alpha) / 3, history.alpha * 1e-6)
    axes.set(yscale="log", ylim=(floor, 1.5), ylabel="p-value")


def _time_axis(axes: Axes, times: Any) -> None:
    """A few wrong clocks, years from the rest, would squeeze all else into one line."""
    ordered = np.sort(times)
    early, late = ordered[len(times) // 10], ordered[-1 - len(times) // 10]
    reach = 100 * (late - early) + np.timedelta64(30, "D")
    near = ordered[(ordered >= early - reach) & (ordered <= late + reach)]
    axes.set_xlabel("time (UTC)")
    if len(near) < len(times) and near[0] < near[-1]:
        margin = (near[-1] - near[0]) // 20
        axes.set(xlim=(near[0] - margin, near[-1] + margin), xlabel="time (UTC), less some far from the rest")
    axes.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def paper(seed: int) -> Iterator[tuple[str, Figure]]:
    rng = np.random.default_rng(seed)
    yield "one-process", _one_process(rng)
    yield "two-processes", _two_processes(rng)
    yield "joint-set", _joint_set()
    yield "growth", _growth(rng)


def _literal(text: str) -> str:
    """Matplotlib would read what lies between dollar signs as a formula."""
    return text.replace("$", r"\$")


def _band(axes: Axes, times: Any, middle: Any, ends: Any, colour: str, label: str | None) -> None:
    axes.fill_between(times, ends[0], ends[1], step="post", color=colour, alpha=0.22, linewidth=0)
    if middle is not None:
        axes.step(times, middle, where="post", color=colour, label=label)


def _example(amplitude: float, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """Times, and the count and its expectation at each, for the rate exp(amplitude · sin(2πt/20))."""

    def rate(t: Floats) -> Floats:
        return np.exp(amplitude * np.sin(2 * np.pi * t / 20))

    times = np.linspace(0, _DURATION, 4001)[1:]
    counts = monitor.simulate(rate, _DURATION, np.exp(amplitude), rng).searchsorted(times)
    return times, counts.astype(np.float64), rate(times).cumsum() * times[0]


def _one_process(rng: np.random.Generator) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    total, average = figure.subplots(1, 2)
    times, counts, truth = _example(3, rng)
    _band(total, times, counts, monitor.interval(counts, _ALPHA, _PHI), _CONTROL, "count N(t), with its 95% band")
    total.plot(times, truth, "k--", label="true Λ(t)")
    _band(average, times, counts / times, monitor.rate_interval(counts, times, _ALPHA, _PHI), _CONTROL, "N(t)/t")
    average.plot(times, truth / times, "k--", label="true Λ(t)/t")
    total.set(title="One process, λ = exp(3 sin(2πt/20))", xlabel="t", ylabel="events")
    average.set(title="Its average rate", xlabel="t", ylabel="events per unit of time", ylim=(0, 20))
    total.legend()
    average.legend()
    return figure


def _two_processes(rng: np.random.Generator) -> Figure:
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    total, average, difference = figure.subplots(1, 3)
    (times, a, true_a), (_, b, true_b) = _example(3, rng), _example(2, rng)
    result = monitor.compare(a, b, _ALPHA, _PHI)
    for counts, truth, ends, colour, label in (
        (a, true_a, result.control, _CONTROL, "A: λ = exp(3 sin(2πt/20))"),
        (b, true_b, result.treatment, _TREATMENT, "B: λ = exp(2 sin(2πt/20))"),
    ):
        _band(total, times, counts, ends, colour, label)
        _band(average, times, counts / times, np.array(ends) / times, colour, None)
        total.plot(times, truth, "k--", linewidth=1)
        average.plot(times, truth / times, "k--", linewidth=1)
    _band(difference, times, (b - a) / times, np.array(result.difference) / times, _BOTH, "observed")
    difference.plot(times, (true_b - true_a) / times, "k--", linewidth=1, label="true")
    difference.axhline(0, color="black", linewidth=0.8)
    total.set(title="Counts, with joint 95% bands (truth dashed)", xlabel="t", ylabel="events")
    average.set(title="Average rates", xlabel="t", ylabel="events per unit of time", ylim=(0, 20))
    difference.set(title="Difference of average rates, B − A", xlabel="t", ylim=(-15, 8))
    total.legend()
    difference.legend()
    return figure


def _joint_set() -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    plain, turned = figure.subplots(1, 2)
    edge, result = monitor.joint_boundary(40, 100, _ALPHA, _PHI), monitor.compare(40, 100, _ALPHA, _PHI)
    plain.fill(*edge, color=_BOTH, alpha=0.3)
    plain.plot(40, 100, "k+", label="the counts")
    plain.axline((60, 60), slope=1, color="black", linewidth=0.8, label="no difference")
    plain.vlines(np.array(result.control), 50, 160, _CONTROL, "dotted", label="interval for Λ_A")
    plain.hlines(np.array(result.treatment), 0, 110, _TREATMENT, "dotted", label="interval for Λ_B")
    plain.set(title="The joint 95% set at counts (40, 100), φ = 1", xlabel="Λ_A", ylabel="Λ_B")
    plain.set(xlim=(0, 130), ylim=(50, 160))
    turned.fill(*monitor.difference_and_sum(*edge), color=_BOTH, alpha=0.3)
    turned.plot(60, 140, "k+")
    turned.axvline(0, color="black", linewidth=0.8)
    turned.vlines(np.array(result.difference), 85, 210, _BOTH, "dotted", label="interval for the difference")
    turned.set(title="Its transform", xlabel="Λ_B − Λ_A", ylabel="Λ_B + Λ_A", ylim=(85, 210))
    plain.legend(loc="lower right", framealpha=1)
    turned.legend(loc="upper center")
    return figure


def _growth(rng: np.random.Generator) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    limits, paths = figure.subplots(1, 2)
    # The two grids never meet, since both limits are 0 where the rates are equal.
    a, b = np.meshgrid(np.linspace(0.02, 10, 200), np.linspace(0.021, 10.001, 200))
    mesh = limits.pcolormesh(a, b, theory.growth(a, b) / theory.gaussian_growth(a, b), rasterized=True)
    figure.colorbar(mesh, ax=limits)
    limits.set(title="The e-process's growth rate over the Gaussian's", xlabel="λ_A", ylabel="λ_B")

    times = np.geomspace(1, 2000, 300)
    draw = partial(monitor.simulate, duration=times[-1], max_rate=6, rng=rng)
    for run in range(20):
        n_a = draw(lambda t: 0.1 * (5 + np.sin(2 * np.pi * t))).searchsorted(times)
        n_b = draw(lambda t: 5 + np.sin(2 * np.pi * t)).searchsorted(times)
        for log_e, colour, label in (
            (monitor.compare(n_a, n_b, phi=_PHI).log_e, _BOTH, "the paper's e-process"),
            (theory.beta_log_e(n_a, n_b), _CONTROL, "Beta mixture"),
            (theory.gaussian_log_e(n_a, n_b, times, _PHI), _TREATMENT, "Gaussian"),
        ):
            paths.plot(times, log_e / times, color=colour, alpha=0.4, linewidth=0.7, label=None if run else label)
    paths.axhline(float(theory.growth(0.5, 5)), color="black", linestyle="--", label="limit of the first two")
    paths.axhline(float(theory.gaussian_growth(0.5, 5)), color="black", linestyle=":", label="limit of the Gaussian")
    paths.set(title="20 runs, λ_B = 5 + sin(2πt), λ_A = λ_B/10", xlabel="t", ylabel="log E / t")
    paths.set(xscale="log", ylim=(0, 3.5))
    paths.legend(loc="lower right")
    return figure
