"""Users of very unequal activity and proneness, who meet a flag in each session and sometimes crash."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from benchmarks.false_stops.traffic import JOINED, TREATMENT, Floats, Traffic, hashes, records

SPAN_S = 600

Ints = NDArray[np.int64]
Curve = Callable[[Floats], Floats]
"""A function of progress through the run, from 0 to 1."""


def steps(*values: float) -> Curve:
    """Each value in turn, for an equal time."""
    return lambda progress: np.array(values)[np.minimum((progress * len(values)).astype(int), len(values) - 1)]


_NONE, _HALF, _ALL = steps(0), steps(0.5), steps(1)


@dataclass(frozen=True)
class Population:
    share: Curve = _HALF
    """The treatment's. A user has one random number, as with a flag's hash, so a ramp moves some users."""
    third_arm_share: Curve = _NONE
    """That of an arm whose users crash eight times as often."""
    sessions: int = 30_000
    users: int | None = 8000
    """None for a new user in each session."""
    newcomers: float = 0.5
    """The part of them who come during the run."""
    crash_chance: float = 0.03
    incident: Curve = _ALL
    """Multiplies that chance in every arm."""
    first_session_risk: float = 1.0
    sticky: bool = False
    """Whether a user keeps the arm of its first session."""
    repeats_logged_after: float = 0.0
    """How much of the run passes before an unchanged arm is logged again."""
    flipping: float = 0.0
    """The part of users who get a random arm in each session."""
    bot: float = 0.0
    """The part of sessions that are one user's."""
    crash_delay: float = 0.0
    """The mean, as a part of the run."""
    crashes_name: Literal["unit", "arm"] = "unit"

    def __call__(self, rng: Generator, harm: float) -> Traffic:
        progress = np.sort(rng.random(self.sessions))
        user = self._users(rng, progress)
        _, first_sessions, user = np.unique(user, return_index=True, return_inverse=True)
        users = len(first_sessions)
        arm = self._arms(rng, progress, user, first_sessions)
        risk = self.crash_chance * rng.exponential(1, users)[user] * self.incident(progress)
        risk[first_sessions] *= self.first_session_risk
        crashed = rng.random(self.sessions) < risk * np.array([1, harm, 8])[arm]

        unit = hashes(rng, users)[user]
        logged = self._logged(progress, user, arm)
        exposures = records(rng, progress[logged] * SPAN_S, arm[logged], unit=unit[logged], id=0, exposure=True)
        crash_times = (progress[crashed] + 1e-7 + rng.exponential(self.crash_delay, crashed.sum())) * SPAN_S
        named = arm[crashed] if self.crashes_name == "arm" else JOINED
        return np.concatenate([exposures, records(rng, crash_times, named, unit=unit[crashed])])

    def _users(self, rng: Generator, progress: Floats) -> Ints:
        if self.users is None:
            return np.arange(self.sessions)
        activity = rng.lognormal(0, 1.2, self.users).cumsum()
        came = np.sort(rng.random(self.users) * (rng.random(self.users) < self.newcomers))
        present = activity[came.searchsorted(progress, "right") - 1]
        user = activity.searchsorted(rng.random(self.sessions) * present)
        user[rng.random(self.sessions) < self.bot] = 0
        return user

    def _arms(self, rng: Generator, progress: Floats, user: Ints, first_sessions: Ints) -> Ints:
        users = len(first_sessions)
        flips = (rng.random(users) < self.flipping)[user]
        number = np.where(flips, rng.random(self.sessions), rng.random(users)[user])
        decided_at = progress[first_sessions][user] if self.sticky else progress
        return np.select(
            [number < self.share(decided_at), 1 - number < self.third_arm_share(decided_at)], [TREATMENT, 2]
        )

    def _logged(self, progress: Floats, user: Ints, arm: Ints) -> NDArray[np.bool_]:
        logged = np.ones(self.sessions, bool)
        if not self.repeats_logged_after:
            return logged
        latest: dict[int, tuple[float, int]] = {}
        for session, (now, who, got) in enumerate(zip(progress.tolist(), user.tolist(), arm.tolist(), strict=True)):
            then, had = latest.get(who, (0.0, None))
            if had == got and now - then < self.repeats_logged_after:
                logged[session] = False
            else:
                latest[who] = now, got
        return logged
