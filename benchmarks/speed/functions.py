"""`monitor.compare` against a root-finding loop, and `--help` against a bare interpreter."""

import math
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import monitor

_PHI, _THRESHOLD = 10, math.log(20)


def _log_m(n: float, level: float) -> float:
    return (
        _PHI * math.log(_PHI) - (_PHI + n) * math.log(_PHI + level) + math.lgamma(_PHI + n) - math.lgamma(_PHI) + level
    )


def _with_brentq(a: float, b: float) -> list[float]:
    """The eight ends. Those of the difference and the ratio search for the line that just touches the set."""
    far = 4 * (a + b) + 500

    def ends(height: Callable[[float], float], low: float, inside: float, high: float) -> list[float]:
        return [brentq(lambda x: height(x) - _THRESHOLD, *span) for span in ((low, inside), (inside, high))]

    def least_on_line(slope: float, intercept: float) -> float:
        def gradient(x: float) -> float:
            return 1 - (_PHI + a) / (_PHI + x) + slope * (1 - (_PHI + b) / (_PHI + intercept + slope * x))

        low = max(0, -intercept / slope)
        x = low if gradient(low) >= 0 else brentq(gradient, low, low + far / min(slope, 1))
        return _log_m(a, x) + _log_m(b, intercept + slope * x)

    return [
        *ends(lambda x: _log_m(a, x) + _log_m(b, b), 0, a, far),
        *ends(lambda x: _log_m(b, x) + _log_m(a, a), 0, b, far),
        *ends(lambda w: least_on_line(1, w), -far, b - a, far),
        *ends(lambda x: least_on_line(x, 0), 0.01, b / a, 100),
    ]


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def compare_speedup() -> float:
    rng = np.random.default_rng(0)
    a, b = rng.poisson(10 ** rng.uniform(2, 5, 200_000), (2, 200_000)).astype(float)
    found = monitor.compare(a[0], b[0])
    assert np.allclose(
        _with_brentq(a[0], b[0]), [*found.control, *found.treatment, *found.difference, *found.rate_ratio]
    )
    looped = _seconds(lambda: list(map(_with_brentq, a[:1000].tolist(), b[:1000].tolist()))) / 1000
    return looped / (_seconds(lambda: monitor.compare(a, b)) / len(a))


def help_slowdown() -> float:
    def median_s(*command: str | Path) -> float:
        return statistics.median(_seconds(lambda: subprocess.check_output(command)) for _ in range(20))

    return median_s(Path(sys.executable).with_name("armwatch"), "--help") / median_s(sys.executable, "-c", "pass")
