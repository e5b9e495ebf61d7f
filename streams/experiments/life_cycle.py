"""The life cycle of a run: which definition to write, given what is stored and what was asked for. No I/O, no clock.

What people declare carries over from run to run. What `act` changes ends with its run.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from msgspec.structs import replace

from streams.errors import InputError
from streams.model import codec
from streams.model.definitions import Definition, Move, split_at, with_steps
from streams.model.messages import Decision, Status, Verb
from streams.model.names import suggest
from streams.model.settings import Settings, Split, aligned, frozen_differences
from streams.model.settings import differences as differing_keys
from streams.model.time import Time
from streams.model.validation import at_key


class UnknownExperiment(InputError):
    pass


class Refused(InputError):
    """The request is well formed, but the run's state does not allow it."""


class Change(NamedTuple):
    verb: Verb
    definition: Definition


class Catalog(NamedTuple):
    """What Kafka knows: the stored definitions, and the statuses, which also cover undeclared experiments."""

    definitions: Mapping[str, Definition]
    statuses: Mapping[str, Status]
    unusable: Collection[str] = ()
    """The experiments that are held because their latest definition cannot be used."""

    def last_run(self, name: str) -> int:
        stored, status = self.definitions.get(name), self.statuses.get(name)
        return max(stored.run if stored else 0, status.run if status else 0)

    def status_of_last_run(self, name: str) -> Status | None:
        status = self.statuses.get(name)
        return status if status and status.run == self.last_run(name) else None


def apply(catalog: Catalog, wanted: Mapping[str, Settings], restarts: Collection[str], now: Time) -> list[Change]:
    """All or nothing: raises, with every refusal, if there is any."""
    for name in restarts:
        if name not in wanted:
            raise InputError(f"--restart {name}: the file has no such experiment{suggest(name, wanted)}")
    changes, refusals = [], []
    for name, settings in wanted.items():
        if name in restarts and catalog.last_run(name):
            changes.append(_change("restarted", Definition(name, catalog.last_run(name) + 1, settings, now, now), now))
        elif name not in catalog.definitions:
            changes.append(_create(catalog, name, settings, now))
        else:
            try:
                changes.append(_amend(catalog, name, settings, now))
            except Refused as refusal:
                refusals.append(str(refusal))
    if refusals:
        raise Refused("\n".join(["nothing was applied:", *refusals]))
    return changes


def create_missing(catalog: Catalog, wanted: Mapping[str, Settings], now: Time) -> list[Change]:
    missing = (name for name in wanted if name not in catalog.definitions)
    return [_create(catalog, name, wanted[name], now) for name in missing]


def differences(catalog: Catalog, wanted: Mapping[str, Settings]) -> dict[str, list[str]]:
    """For each stored experiment that `wanted` describes otherwise, the keys."""
    found = {
        name: differing_keys(stored.in_force, _with_file(stored, wanted[name]).in_force)
        for name, stored in catalog.definitions.items()
        if name in wanted
    }
    return {name: keys for name, keys in found.items() if keys}


def end(catalog: Catalog, name: str, now: Time) -> Change:
    stored = _known(catalog, name, now)
    return Change("unchanged", stored) if stored.ended else _change("ended", stored, now, ended=True)


def restart(catalog: Catalog, name: str, at: Time, now: Time) -> Change:
    return _change("restarted", _next_run(catalog, name, at, now), now)


def resume(catalog: Catalog, name: str, split: Mapping[str, float], restore: bool, now: Time) -> Change:
    """A restart after a stop. With a `split`, the new run begins on that."""
    resumed, status = _next_run(catalog, name, now, now), catalog.status_of_last_run(name)
    if status is None or not status.stops:
        raise Refused(f"{name}: run {catalog.last_run(name)} has no stop to resume from; `restart` begins a new run")
    if split:
        resumed = replace(_with_step(resumed, split, now), opening_step=now)
    return _change("resumed", resumed, now, restores=status.run if restore else None)


def ramp(catalog: Catalog, name: str, split: Mapping[str, float], at: Time, now: Time) -> Change:
    """It takes its place among the steps to come, and replaces one of the same time."""
    stored = _open(catalog, name)
    if at < now:
        raise Refused(f"{name}: a ramp step cannot be in the past, where events are already counted; restart the run")
    ramped = _with_step(stored, split, at)
    # Whoever gives a stopped arm traffic says that the flag serves it again.
    moves = tuple(replace(move, end=at) if move.lasts_at(at) and split[move.arm] else move for move in stored.moves)
    return _change("ramped", ramped, now, moves=moves)


def cancel_steps(catalog: Catalog, name: str, at: Time | None, now: Time) -> Change:
    """The step at that time, or else all that are still to come."""
    stored = _open(catalog, name)
    to_come = [step.start for step in stored.in_force.ramp if step.start > now]
    if at is not None and at not in to_come:
        known = f"those to come are at {', '.join(map(str, to_come))}" if to_come else "none is to come"
        raise Refused(f"{name}: there is no step to cancel at {at}; {known}")
    cancelled = to_come if at is None else [at]
    if not cancelled:
        return Change("unchanged", stored)
    kept = {step.start: step.split for step in stored.settings.ramp if step.start not in cancelled}
    moves = tuple(
        replace(
            move,
            end=None if move.end in cancelled else move.end,
            rewritten=tuple(step for step in move.rewritten if step.start not in cancelled),
        )
        for move in stored.moves
    )
    commanded = tuple(time for time in stored.commanded if time in kept)
    return _change("ramped", stored, now, settings=with_steps(stored.settings, kept), commanded=commanded, moves=moves)


def move_to_control(catalog: Catalog, decision: Decision, now: Time) -> list[Change]:
    """The stopped arm's users get control from now on, in steps to come as well. Nothing, if no other arm goes on."""
    stored = _deciding(catalog, decision)
    if stored is None or stored.settings.control is None or not stored.settings.has_weights:
        return []
    settings = stored.in_force
    splits = [split_at(settings, now), *(step.split for step in settings.ramp if step.start > now)]
    with_traffic = {arm for split in splits for arm in settings.arms[1:] if split[arm]}
    if decision.arm not in with_traffic or len(with_traffic) == 1:
        return []
    return [_change("ramped", stored, now, moves=(*stored.moves, Move(decision.arm, now)))]


def move_back(catalog: Catalog, decision: Decision, now: Time) -> list[Change]:
    """The stopped arm is being served again. To go on crediting control with its traffic would stop harmless arms."""
    stored = _deciding(catalog, decision)
    if stored is None:
        return []
    moves = tuple(
        replace(move, end=now) if move.arm == decision.arm and move.lasts_at(now) else move for move in stored.moves
    )
    return [] if moves == stored.moves else [_change("ramped", stored, now, moves=moves)]


def _change(verb: Verb, definition: Definition, now: Time, **fields: Any) -> Change:
    changed = replace(definition, written_at=now, change=verb, reason=None, by=None, **fields)
    with at_key(changed.experiment):
        _ = changed.in_force  # which may be invalid although its parts are not
    return Change(verb, changed)


def _create(catalog: Catalog, name: str, settings: Settings, now: Time) -> Change:
    """The shard has the last word on whether an undeclared run goes on. This only foretells it, for the run number."""
    created = Definition(name, catalog.last_run(name) + 1, settings, now)
    status = catalog.statuses.get(name)
    if status is None or status.state == "ended" or name in catalog.unusable:
        return _change("created", created, now)
    if frozen_differences(status.settings, settings, now):
        return _change("restarted", created, now, restarted_at=now)
    return _change("created", created, now, run=status.run)


def _amend(catalog: Catalog, name: str, settings: Settings, now: Time) -> Change:
    stored, status = catalog.definitions[name], catalog.status_of_last_run(name)
    amended = _with_file(stored, settings)
    is_unusable = name in catalog.unusable
    with at_key(name):
        old, new = stored.in_force, amended.in_force
    if is_unusable and status:
        old = replace(status.settings, start=new.start)  # the run still has the last settings that it could use
    if keys := frozen_differences(old, new, now):
        raise Refused(_refusal(name, catalog.last_run(name), keys, old, new))
    if stored.ended or not (is_unusable or differing_keys(old, new)):
        return Change("unchanged", stored)
    return _change("updated", amended, now)


def _with_file(stored: Definition, settings: Settings) -> Definition:
    """A file replaces the steps that came from a file, and need not know of the others."""
    settings = aligned(settings, stored.settings)
    if settings.arms != stored.settings.arms or not settings.has_weights or settings.baseline:
        return replace(stored, settings=settings, commanded=(), moves=(), opening_step=None)
    filed = {step.start: step.split for step in settings.ramp}
    commanded = {step.start: step.split for step in stored.settings.ramp if step.start in stored.commanded}
    with at_key(stored.experiment):
        return replace(stored, settings=with_steps(settings, filed | commanded))


def _refusal(name: str, run: int, keys: list[str], old: Settings, new: Settings) -> str:
    before, after = codec.to_plain(old), codec.to_plain(new)
    changed = "; ".join(f"{key} is {before[key]!r} and the file has {after[key]!r}" for key in keys)
    hint = " (only steps that are not in the past may be appended, changed or removed)" if "ramp" in keys else ""
    return (
        f"{name}: {changed}{hint}. That would void the guarantee of run {run}: "
        f"undo the change, or add --restart {name} to begin a new run from zero."
    )


def _with_step(stored: Definition, split: Mapping[str, float], at: Time) -> Definition:
    splits: dict[Time, Split] = {step.start: step.split for step in stored.settings.ramp}
    with at_key(stored.experiment):
        settings = with_steps(stored.settings, splits | {at: dict(split)})
    return replace(stored, settings=settings, commanded=tuple(sorted({*stored.commanded, at})))


def _next_run(catalog: Catalog, name: str, at: Time, now: Time) -> Definition:
    stored = _known(catalog, name, now)
    if stored.settings.until is not None and stored.settings.until <= at:
        raise Refused(f"{name}: its `until` is before the restart; change that in the file, and apply with --restart")
    return Definition(name, catalog.last_run(name) + 1, stored.settings, now, at, commanded=stored.commanded)


def _known(catalog: Catalog, name: str, now: Time) -> Definition:
    """An undeclared experiment becomes declared, as it was being watched, when a person ends or restarts it."""
    if name in catalog.definitions:
        return catalog.definitions[name]
    if status := catalog.statuses.get(name):
        return Definition(name, status.run, status.settings, now)
    raise UnknownExperiment(
        f"there is no experiment {name!r}{suggest(name, {*catalog.definitions, *catalog.statuses})}"
    )


def _open(catalog: Catalog, name: str) -> Definition:
    stored = catalog.definitions.get(name)
    if stored is None:
        hint = suggest(name, catalog.definitions)
        raise UnknownExperiment(f"{name!r} is not declared, so apply a file with it first{hint}")
    if stored.ended:
        raise Refused(f"{name} has ended: restart it first")
    return stored


def _deciding(catalog: Catalog, decision: Decision) -> Definition | None:
    """The definition of the decision's run, while that is open."""
    stored = catalog.definitions.get(decision.experiment)
    if stored is None or stored.ended or stored.run > decision.run or decision.arm not in stored.settings.arms:
        return None
    return stored
