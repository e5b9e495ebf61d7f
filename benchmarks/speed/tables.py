"""The results, as the Markdown tables of docs/performance.md."""

from collections.abc import Iterator, Mapping
from statistics import median

from benchmarks.speed.draining import Drain
from benchmarks.speed.parts import LARGE, OURS, PEERS, SHAPES, Program

_HEADINGS = {
    PEERS: ("Program", "armwatch's rate ÷ its"),
    SHAPES: ("Backlog", "Of the tidy rate"),
    LARGE: ("Job", "Of the tidy rate"),
}


def drain_tables(programs: Mapping[str, Program], runs: Mapping[str, list[Drain]]) -> Iterator[str]:
    rates = {name: median(run.rate for run in own) for name, own in runs.items()}
    for table, (first, ratio_heading) in _HEADINGS.items():
        names = [name for name in runs if programs[name].table == table]
        if names:
            yield f"\n| {first} | Records/s | Range | {ratio_heading} | CPU, s | Peak MB | Harmless runs stopped |"
            yield "|---|--:|--:|--:|--:|--:|--:|"
        for name in names:
            own = sorted(runs[name], key=lambda run: run.rate)
            ratio = ""
            if OURS in rates:
                ratio = f"{rates[OURS] / rates[name] if table == PEERS else rates[name] / rates[OURS]:.2f}"
            cells = [
                programs[name].title,
                _rounded(rates[name]),
                f"{_rounded(own[0].rate)} to {_rounded(own[-1].rate)}" if len(own) > 1 else "one run",
                ratio,
                f"{median(run.cpu_s for run in own):.1f}",
                f"{max(run.peak_mb for run in own):,.0f}",
                f"{median(run.stopped for run in own):.0f}",
            ]
            yield f"| {' | '.join(cells)} |"


def figure_table(figures: Mapping[str, list[float]]) -> Iterator[str]:
    if figures:
        yield "\n| What | Measured | Runs |\n|---|--:|--:|"
    for title, values in figures.items():
        yield f"| {title} | {_rounded(median(values))} | {len(values)} |"


def _rounded(value: float) -> str:
    """To three figures, which is more than the machine's drift deserves."""
    return f"{float(f'{value:.3g}'):,.10g}"
