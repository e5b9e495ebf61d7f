"""The steps that rules take, and how many tests' steps are laid out as rectangles for NumPy."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from monitor._arguments import Flags, Floats, Ints

PIECE_STEPS = 32
"""A block that is wider than this is a whole number of such pieces wide."""
_BLOCK_STEPS = 8192  # enough to hide the cost of NumPy's calls, and few enough to stay in the cache


class Ticks(NamedTuple):
    """Many tests' steps, end to end. Every test has at least one."""

    starts: Ints
    """The index of each test's first step."""
    control: Floats
    """Events at each step. A guard's worst case may give fractions, or take events back with a negative number."""
    treatment: Floats
    share: Floats
    """The chance that an event of this step is the treatment's under the null, margin included. In (0, 1)."""
    released: Floats
    """For `Onset`: the events by which its reserve is run down before this step's bet."""
    least_share: Floats | None = None
    """A guard's floor under the share, or 0: for the whole phase so far, but under `Onset` for this step alone."""
    marks: Floats | None = None
    """For `Onset`, a row for each step: the time, and the control, treatment and expected treatment events so far."""


class Block(NamedTuple):
    """Some tests' next steps, a row for each test. Short rows end in empty steps that are not asked for."""

    control: Floats
    treatment: Floats
    share: Floats
    released: Floats
    least_share: Floats | None
    marks: Floats | None
    at: Flags


def advance_in_blocks(
    advance_block: Callable[[Floats, Block], tuple[Floats, Floats]], states: Floats, ticks: Ticks, at: Flags
) -> tuple[Floats, Floats]:
    """`Rule.advance`, from a function that does the same for one block."""
    states = np.array(states, dtype=np.float64)
    log_e = np.empty(len(at))
    for tests, steps, is_padding in _rectangles(ticks.starts, len(at)):
        block = Block(
            control=ticks.control.take(steps),
            treatment=ticks.treatment.take(steps),
            share=ticks.share.take(steps),
            released=ticks.released.take(steps),
            least_share=None if ticks.least_share is None else ticks.least_share.take(steps),
            marks=None if ticks.marks is None else ticks.marks.take(steps, axis=0),
            at=at.take(steps),
        )
        for column in block.control, block.treatment, block.released, block.at:
            column[is_padding] = 0
        states[tests], log_e[steps[block.at]] = advance_block(states[tests], block)
    return states, log_e[at]


def running_total(before: Floats, amounts: Floats) -> Floats:
    """Totals along the last axis. They are added in order, so no digit depends on where a batch began."""
    totals = np.array(amounts, dtype=np.float64)
    totals[..., 0] += before
    return totals.cumsum(axis=-1, out=totals)


def _rectangles(starts: Ints, total_steps: int) -> Iterator[tuple[Ints, Ints, Flags]]:
    """Tests, the indices of their next steps, and which of those are padding. Tests of like length go together."""
    lengths = np.append(starts[1:], total_steps) - starts
    waiting = np.argsort(-lengths)
    while len(waiting):
        longest = int(lengths[waiting[0]])
        count = max(_BLOCK_STEPS // longest, 1)
        tests, waiting = waiting[:count], waiting[count:]
        first = starts[tests, None]
        last = first + lengths[tests, None] - 1
        for done in range(0, longest, _BLOCK_STEPS):
            width = min(longest - done, _BLOCK_STEPS)
            if width > PIECE_STEPS:
                width += -width % PIECE_STEPS
            steps = first + np.arange(done, done + width)
            yield tests, np.minimum(steps, last), steps > last
