"""The `[defaults]` and `[experiments]` tables."""

from collections.abc import Mapping
from typing import Any

from streams.errors import InputError
from streams.model.settings import Settings, Step
from streams.model.validation import read_table


def read_settings(own: Mapping[str, Any], path: str, defaults: Mapping[str, Any]) -> Settings:
    """`defaults` has been through here already, so that its own faults are reported under its own name."""
    table = {**defaults, **own}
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
