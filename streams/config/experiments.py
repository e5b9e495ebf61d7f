"""The `[defaults]` and `[experiments]` tables."""

from collections.abc import Collection, Mapping
from typing import Any

from msgspec.structs import replace

from streams.errors import InputError
from streams.model.names import check_name, suggest
from streams.model.settings import Settings, Step
from streams.model.validation import at_key, read_table


def read_experiment(
    name: str, table: Mapping[str, Any], defaults: Mapping[str, Any], actions: Collection[str]
) -> Settings:
    """`actions` are the names that it may use. With none, any will do, since only `act` needs to have them."""
    with at_key("experiments"):
        check_name(name, repr(name[:20]))
    settings = read_settings(table, f"experiments.{name}", defaults)
    for key, named in ("actions", settings.actions), ("notify", settings.notify):
        if actions and (unknown := [action for action in named if action not in actions]):
            raise InputError(f"experiments.{name}.{key}: no action {unknown[0]!r}{suggest(unknown[0], actions)}")
    return replace(settings, flag=settings.flag or name)


def read_settings(own: Mapping[str, Any], path: str, defaults: Mapping[str, Any]) -> Settings:
    """`defaults` has been through here already, so that its own faults are reported under its own name."""
    table = {**defaults, **own}
    if table.get("baseline") is not None or own.get("count") == "events":
        table["assignment"] = own.get("assignment", "events")  # exposures can serve neither, whatever the default
    if table.get("baseline") is not None:
        if own.get("control") is not None or own.get("rule", "poisson") != "poisson":
            raise InputError(f"{path}.baseline: there is no control to compare with, so leave out `control` and `rule`")
        table |= {"control": None, "rule": "poisson"}
    elif table.get("assignment") == "exposures":
        table = {"rule": "conditional", "arms": ["control", "treatment"]} | table
    if isinstance(table.get("control"), int):
        table["control"] = str(table["control"]).lower()
    if isinstance(table.get("ramp"), list):
        for index, step in enumerate(table["ramp"]):
            read_table(step, Step, f"{path}.ramp[{index}]")  # for a hint at a misspelt key
    return read_table(table, Settings, path)
