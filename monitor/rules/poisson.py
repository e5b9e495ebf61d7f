"""The paper's rule."""

from dataclasses import dataclass

import numpy as np

from monitor._arguments import Flags, Floats, Real
from monitor._joint import log_e_of_harm
from monitor.rules._phase import PHASE_COLUMNS, Phase
from monitor.rules._ticks import Block, Ticks, advance_in_blocks


@dataclass(frozen=True)
class Poisson:
    """The paper's e-process, on the half-plane where the treatment is no worse.

    Its traffic ratio is Σp/Σ(1 - p) over the shares of the phase's events, and phases multiply. A state is the
    `Phase`, then the log E of the earlier phases.
    """

    phi: float = 10

    def start(self) -> Floats:
        return np.zeros(PHASE_COLUMNS + 1)

    def advance(self, states: Floats, ticks: Ticks, at: Flags) -> tuple[Floats, Floats]:
        return advance_in_blocks(self._advance_block, states, ticks, at)

    def close_phase(self, states: Floats, least_share: Floats) -> Floats:
        closed = np.zeros_like(states)
        closed[:, -1] = states[:, -1]
        begun = Phase.stored_in(states).first_share > 0
        closed[begun, -1] += self._log_e(Phase.stored_in(states[begun]), least_share[begun])
        return closed

    def log_e_of_counts(self, control: Real, treatment: Real, ratio: Real) -> Floats:
        """log E after these events, if the treatment may have `ratio` times as many as control."""
        return log_e_of_harm(control, treatment, ratio, self.phi)

    def _advance_block(self, states: Floats, block: Block) -> tuple[Floats, Floats]:
        phase = Phase.stored_in(states).along(block)
        earlier = states[:, -1]
        least_share = 0.0 if block.least_share is None else block.least_share[block.at]
        log_e = earlier.repeat(block.at.sum(axis=1))
        if len(log_e):
            log_e += self._log_e(phase.at(block.at), least_share)
        return np.column_stack([*phase.last(), earlier]), log_e

    def _log_e(self, phase: Phase, least_share: Real) -> Floats:
        share = np.maximum(phase.mean_share(), least_share)
        return self.log_e_of_counts(np.maximum(phase.control, 0), np.maximum(phase.treatment, 0), share / (1 - share))
