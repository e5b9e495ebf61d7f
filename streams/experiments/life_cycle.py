"""Which definitions to write, given those that are stored and what a person asked for."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from streams.errors import InputError
from streams.model import codec
from streams.model.definitions import Definition
from streams.model.names import suggest
from streams.model.settings import Settings, Step, aligned, frozen_differences
from streams.model.time import Time
from streams.model.validation import at_key
from streams.output.figures import Json


class Change(NamedTuple):
    verb: str
    """created, updated, restarted, ramped, ended or unchanged."""
    definition: Definition


class Catalog(NamedTuple):
    """What Kafka knows: the stored definitions, and the statuses, which also cover undeclared experiments."""

    definitions: Mapping[str, Definition]
    statuses: Mapping[str, Json]

    def last_run(self, name: str) -> int:
        stored = self.definitions.get(name)
        return max(stored.run if stored else 0, int(self.statuses.get(name, {}).get("run", 0)))


def apply(catalog: Catalog, wanted: Mapping[str, Settings], restarts: Collection[str], now: Time) -> list[Change]:
    """All or nothing: raises, with every refusal, if there is any."""
    for name in restarts:
        if name not in wanted:
            raise InputError(f"--restart {name}: the file has no such experiment{suggest(name, wanted)}")
    if refused := refusals(catalog, {name: wanted[name] for name in wanted if name not in restarts}, now):
        raise InputError("\n".join(["nothing was applied:", *refused]))
    changes = []
    for name, settings in wanted.items():
        stored = catalog.definitions.get(name)
        if name in restarts and catalog.last_run(name):
            fresh = Definition(name, catalog.last_run(name) + 1, settings, now, now, filed_steps=len(settings.ramp))
            changes.append(Change("restarted", fresh))
        elif stored is None:
            changes.append(_create(catalog, name, settings, now))
        elif stored.ended or (settings := _merged(settings, stored)) == stored.settings:
            changes.append(Change("unchanged", stored))
        else:
            amended = replace(stored, settings=settings, written_at=now, filed_steps=len(wanted[name].ramp))
            changes.append(Change("updated", amended))
    return changes


def create_missing(catalog: Catalog, wanted: Mapping[str, Settings], now: Time) -> list[Change]:
    return [
        _create(catalog, name, settings, now) for name, settings in wanted.items() if name not in catalog.definitions
    ]


def differences(catalog: Catalog, wanted: Mapping[str, Settings]) -> dict[str, list[str]]:
    """For each stored experiment that `wanted` describes otherwise, the keys."""
    found = {}
    for name, stored in catalog.definitions.items():
        if name in wanted:
            old, new = codec.to_plain(stored.settings), codec.to_plain(_merged(wanted[name], stored))
            found[name] = [key for key in old if old[key] != new[key]]
    return {name: keys for name, keys in found.items() if keys}


def refusals(catalog: Catalog, wanted: Mapping[str, Settings], now: Time) -> list[str]:
    lines = []
    for name, stored in catalog.definitions.items():
        if name in wanted:
            settings = _merged(wanted[name], stored)
            if keys := frozen_differences(stored.settings, settings, now):
                old, new = codec.to_plain(stored.settings), codec.to_plain(settings)
                changed = "; ".join(f"{key} is {old[key]!r} and the file has {new[key]!r}" for key in keys)
                ramp = " (only steps that are not in the past may be appended)" if "ramp" in keys else ""
                lines.append(
                    f"{name}: {changed}{ramp}. That would void the guarantee of run {catalog.last_run(name)}: "
                    f"undo the change, or add --restart {name} to begin a new run from zero."
                )
    return lines


def end(catalog: Catalog, name: str, now: Time) -> Change:
    stored = _known(catalog, name, now)
    return Change("unchanged", stored) if stored.ended else Change("ended", replace(stored, ended=True, written_at=now))


def restart(catalog: Catalog, name: str, at: Time, now: Time) -> Change:
    stored = _known(catalog, name, now)
    if stored.settings.until is not None and stored.settings.until <= at:
        raise InputError(
            f"{name}: its `until` is before the restart; change that in the file, and apply with --restart"
        )
    return Change(
        "restarted", replace(stored, run=catalog.last_run(name) + 1, restarted_at=at, ended=False, written_at=now)
    )


def ramp(catalog: Catalog, name: str, split: Mapping[str, float], at: Time, now: Time) -> Change:
    stored = catalog.definitions.get(name)
    if stored is None:
        raise InputError(f"{name!r} is not declared, so apply a file with it first{suggest(name, catalog.definitions)}")
    if stored.ended:
        raise InputError(f"{name} has ended: restart it first")
    if at < now:
        raise InputError(
            f"{name}: a ramp step cannot be in the past, where events are already counted; restart the run"
        )
    with at_key(f"{name}: ramp step"):
        return Change(
            "ramped",
            replace(
                stored,
                settings=replace(stored.settings, ramp=(*stored.settings.ramp, Step(at, dict(split)))),
                written_at=now,
            ),
        )


def fold_into_control(catalog: Catalog, decision: Json, now: Time) -> list[Change]:
    """The stopped arm's users get control from now on, in steps to come as well. Nothing, if no other arm goes on."""
    stored = catalog.definitions.get(decision["experiment"])
    if stored is None or stored.ended or stored.run > decision["run"] or stored.settings.control is None:
        return []
    settings, arm = stored.settings, stored.settings.arms.index(decision["arm"])
    past = tuple(step for step in settings.ramp if step.start < now)
    rest = [
        Step(now, dict(zip(settings.arms, settings.weights_in(len(past)), strict=True))),
        *settings.ramp[len(past) :],
    ]
    others_go_on = any(
        weight for step in rest for index, weight in enumerate(step.split.values()) if index not in (0, arm)
    )
    if not others_go_on or not any(step.split[decision["arm"]] for step in rest):
        return []

    def folded(step: Step) -> Step:
        weights = list(step.split.values())
        weights[0], weights[arm] = weights[0] + weights[arm], 0.0
        return Step(step.start, dict(zip(settings.arms, weights, strict=True)))

    amended = replace(settings, ramp=(*past, *map(folded, rest)))
    return [
        Change(
            "ramped", replace(stored, settings=amended, written_at=now, filed_steps=min(stored.filed_steps, len(past)))
        )
    ]


def describe(catalog: Catalog, name: str) -> Json:
    stored = catalog.definitions[name]
    settings = codec.to_plain(stored.in_force)
    return {"experiment": name, "run": catalog.last_run(name), "ended": stored.ended, "settings": settings}


def _create(catalog: Catalog, name: str, settings: Settings, now: Time) -> Change:
    """The shard has the last word on whether an undeclared run goes on. This only foretells it, for the run number."""
    created = Definition(name, catalog.last_run(name) + 1, settings, now, filed_steps=len(settings.ramp))
    status = catalog.statuses.get(name)
    if status is None or status["state"] == "ended":
        return Change("created", created)
    watched = codec.from_plain(status["settings"], Settings)
    if frozen_differences(watched, settings, now):
        return Change("restarted", replace(created, restarted_at=now))
    return Change("created", replace(created, run=status["run"]))


def _known(catalog: Catalog, name: str, now: Time) -> Definition:
    """An undeclared experiment becomes declared, as it was being watched, when a person ends or restarts it."""
    if name in catalog.definitions:
        return catalog.definitions[name]
    if name not in catalog.statuses:
        raise InputError(f"there is no experiment {name!r}{suggest(name, {*catalog.definitions, *catalog.statuses})}")
    return Definition(name, catalog.last_run(name), codec.from_plain(catalog.statuses[name]["settings"], Settings), now)


def _merged(settings: Settings, stored: Definition) -> Settings:
    """A file need not know of the steps that commands have appended to its ramp."""
    settings, steps = aligned(settings, stored.settings), len(settings.ramp)
    if steps >= stored.filed_steps and settings.ramp == stored.settings.ramp[:steps]:
        return replace(settings, ramp=stored.settings.ramp)
    return settings
