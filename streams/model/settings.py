"""What a run tests, and the definitions that declare runs."""

import math

from msgspec import Struct
from msgspec.structs import replace

from streams.model.time import SECOND


class Step(Struct, frozen=True):
    """From `start` on, traffic is split by `weights`, which are in the order of the run's arms."""

    start: int
    weights: tuple[float, ...]


class Baseline(Struct, frozen=True):
    """A ceiling of `events` in each `period`."""

    events: float
    period: int


class Settings(Struct, frozen=True):
    """Stored with every field written out, so that a later change of a default cannot alter a run."""

    alpha: float = 0.05
    phi: float = 10.0
    rule: str = "poisson"
    control: str | None = "control"
    arms: tuple[str, ...] = ("control", "treatment")
    weights: tuple[float, ...] = (1.0, 1.0)
    metrics: tuple[str, ...] = ()
    margin: float = 0.0
    count: str = "units"
    lateness: int = 2 * SECOND
    settle: int = 30 * SECOND
    start: int | None = None
    ramp: tuple[Step, ...] = ()
    baseline: Baseline | None = None
    # The rest may change during a run.
    until: int | None = None
    estimates: str = "sampled"
    shadow: bool = False
    actions: tuple[str, ...] = ()
    flag: str | None = None

    @property
    def comparisons(self) -> list[tuple[int, int]]:
        """The (arm, metric) index of each comparison."""
        treatments = [index for index, arm in enumerate(self.arms) if arm != self.control]
        return [(arm, metric) for arm in treatments for metric in range(len(self.metrics) or 1)]

    @property
    def alpha_each(self) -> float:
        return self.alpha / ((len(self.arms) - (self.control is not None)) * (len(self.metrics) or 1))

    def weights_in(self, phase: int) -> tuple[float, ...]:
        return self.ramp[phase - 1].weights if phase else self.weights

    def metric_name(self, metric: int) -> str | None:
        return self.metrics[metric] if self.metrics else None


_FROZEN = ("alpha", "phi", "rule", "control", "metrics", "margin", "count", "lateness", "settle", "start", "baseline")


def aligned(new: Settings, old: Settings) -> Settings:
    """`new`, in the words of `old` wherever they mean the same: the order of names, and the scale of weights."""
    if sorted(new.metrics) == sorted(old.metrics):
        new = replace(new, metrics=old.metrics)
    if sorted(new.arms) != sorted(old.arms) or new.control != old.control:
        return new
    order = [new.arms.index(arm) for arm in old.arms]
    splits = []
    for phase in range(len(new.ramp) + 1):
        weights = tuple(new.weights_in(phase)[index] for index in order)
        same = phase <= len(old.ramp) and _same_shares(weights, old.weights_in(phase))
        splits.append(old.weights_in(phase) if same else weights)
    ramp = tuple(Step(step.start, weights) for step, weights in zip(new.ramp, splits[1:], strict=True))
    return replace(new, arms=old.arms, weights=splits[0], ramp=ramp)


def _same_shares(one: tuple[float, ...], other: tuple[float, ...]) -> bool:
    return all(math.isclose(x * sum(other), y * sum(one)) for x, y in zip(one, other, strict=True))


def frozen_differences(old: Settings, new: Settings, now: int) -> list[str]:
    """The config keys whose change would void the guarantee of a run that began with `old`."""
    new = aligned(new, old)
    keys = [key for key in _FROZEN if getattr(old, key) != getattr(new, key)]
    if (old.arms, old.weights) != (new.arms, new.weights):
        keys.append("arms")
    kept, appended = new.ramp[: len(old.ramp)], new.ramp[len(old.ramp) :]
    if kept != old.ramp or any(step.start < now for step in appended):
        keys.append("ramp")
    return keys


class Definition(Struct, frozen=True):
    """The whole of what has been said about one experiment. The latest replaces all earlier ones."""

    experiment: str
    run: int
    settings: Settings
    written_at: int
    restarted_at: int | None = None
    ended: bool = False
    filed_steps: int = 0
    """How many of the ramp's steps came from a config file. Commands appended the rest."""

    @property
    def in_force(self) -> Settings:
        """`settings` stays as it was declared, so that the same file still agrees with it after a restart."""
        starts = [start for start in (self.settings.start, self.restarted_at) if start is not None]
        return replace(self.settings, start=max(starts, default=None))


class Policy(Struct, frozen=True):
    """How a shard treats what no definition covers."""

    definitions_topic: str
    defaults: Settings
    watch_undeclared: bool
    most_undeclared: int
    estimates: str | None = None
    """If given, "all" or "none", in place of each run's own setting."""
