"""Anytime-valid inference for Poisson counts, for numbers and NumPy arrays.

After Lindon and Kallus, "Anytime-Valid Continuous-Time Confidence Processes for Inhomogeneous Poisson Processes".
The public API is the names below and the module `monitor.theory`.
"""

from monitor import theory
from monitor._arguments import Interval
from monitor._one_process import baseline_log_e, interval, log_mixture, rate_interval
from monitor._planning import events_to_clear, events_to_stop
from monitor._sequential import HarmOnset, SequentialTest
from monitor._simulation import simulate
from monitor._split import split_log_e
from monitor._two_processes import Comparison, compare, difference_and_sum, joint_boundary

__all__ = [
    "Comparison",
    "HarmOnset",
    "Interval",
    "SequentialTest",
    "baseline_log_e",
    "compare",
    "difference_and_sum",
    "events_to_clear",
    "events_to_stop",
    "interval",
    "joint_boundary",
    "log_mixture",
    "rate_interval",
    "simulate",
    "split_log_e",
    "theory",
]
