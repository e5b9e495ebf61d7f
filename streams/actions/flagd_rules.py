"""Changes to one flagd flag, so that a variant's users get another and nobody else moves. No I/O.

Deleting a variant from a `fractional` split reshuffles the others, and disabling the flag serves whatever default the
caller's code has. So each place that gives the flag's result is changed instead. Where the variant is named, the other
is named. Where the result is computed, it is wrapped: if it comes out as the variant, it becomes the other.
"""

import copy
import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from streams.actions.variants import as_name

Flag = dict[str, Any]
Path = tuple[str | int, ...]

Edit = dict[str, Any]
"""A `path` in the flag, and the value that it `was`. Without that, the rule there was wrapped."""

_TWINS = {"true": "1", "1": "true", "false": "0", "0": "false"}


class _Result(NamedTuple):
    path: Path
    rule: Any
    ruled_out: tuple[Any, ...] = ()
    """Conditions that are false wherever it is reached."""


def reroute(flag: Flag, variant: str, safe: str) -> tuple[Flag, list[Edit]]:
    """The flag in which `variant` has become `safe`, and how. A flag that is so already needs no edits."""
    changed = copy.deepcopy(flag)
    edits: list[Edit] = []
    for path, rule, ruled_out in _results_of(flag):
        if isinstance(rule, dict):
            condition = _gives(rule, variant, flag["variants"])
            if condition not in ruled_out:
                _put(changed, path, {"if": [condition, safe, rule]})
                edits.append({"path": list(path)})
        elif rule is not None and variant in (as_name(rule), as_name(_whole(rule))):
            _put(changed, path, safe)
            edits.append({"path": list(path), "was": rule})
    return changed, edits


def can_serve(flag: Flag, variant: str) -> bool:
    """A computed result might be any variant, unless it is wrapped. A slot with no weight serves nobody."""
    for edit in reroute(flag, variant, "")[1]:
        path = tuple(edit["path"])
        if path[-3:-2] != ("fractional",) or _get(flag, path[:-1])[1:] != [0]:
            return True
    return False


def undo(flag: Flag, edits: list[Edit]) -> Flag:
    restored = copy.deepcopy(flag)
    for edit in edits:
        path = tuple(edit["path"])
        _put(restored, path, edit["was"] if "was" in edit else _get(restored, path)["if"][2])
    return restored


def weights(flag: Flag, evaluators: Mapping[str, Any]) -> list[tuple[str, float]]:
    """Those of the flag's `fractional` split, by variant. Nothing, unless it has just one, of plain numbers."""
    splits = []
    for path, rule, ruled_out in _results(flag.get("targeting"), (), (), into_splits=False):
        if any(_gives(rule, variant, flag["variants"]) in ruled_out for variant in flag["variants"]):
            return []
        if isinstance(rule, dict) and isinstance(rule.get("$ref"), str):
            shared = _results(evaluators.get(rule["$ref"]), path, (), into_splits=False)
            splits += [_slots(each.rule) for each in shared]
        else:
            splits.append(_slots(rule))
    splits = [slots for slots in splits if slots]
    if not splits or any(slots != splits[0] for slots in splits):
        return []
    pairs = [(slot[0], slot[1] if len(slot) > 1 else 1) for slot in splits[0].values()]
    if any(isinstance(variant, dict) or not isinstance(weight, int | float) for variant, weight in pairs):
        return []
    return [(as_name(variant), weight) for variant, weight in pairs]


def _results_of(flag: Flag) -> Iterator[_Result]:
    yield _Result(("defaultVariant",), flag.get("defaultVariant"))
    if flag.get("targeting"):
        yield from _results(flag["targeting"], ("targeting",), (), into_splits=True)


def _results(rule: Any, path: Path, ruled_out: tuple[Any, ...], into_splits: bool) -> Iterator[_Result]:
    """Goes only where a rule's result is, since a condition may mention a variant's name too."""
    if isinstance(rule, dict) and list(rule) == ["if"] and isinstance(rule["if"], list):
        parts = rule["if"]
        for index, part in enumerate(parts):
            if index % 2 or index == len(parts) - 1:
                failed = parts[: index - index % 2 : 2]
                yield from _results(part, (*path, "if", index), (*ruled_out, *failed), into_splits)
    elif into_splits and (slots := _slots(rule)):
        for index, slot in slots.items():
            yield from _results(slot[0], (*path, "fractional", index, 0), ruled_out, into_splits)
    else:
        yield _Result(path, rule, ruled_out)


def _slots(rule: Any) -> dict[int, list[Any]]:
    """Those of a `fractional` that writes each one out, by their place among its arguments."""
    if not (isinstance(rule, dict) and list(rule) == ["fractional"] and isinstance(rule["fractional"], list)):
        return {}
    slots = dict(enumerate(rule["fractional"]))
    if not isinstance(slots.get(0), list):
        slots.pop(0, None)  # what users are divided by
    return slots if all(isinstance(slot, list) and slot for slot in slots.values()) else {}


def _gives(rule: Any, variant: str, variants: Collection[str]) -> Any:
    """The condition that the rule's result is the variant, whose name flagd also takes from a boolean or a number."""
    by_name = {"===": [rule, variant]}
    value = None
    with suppress(ValueError):
        value = json.loads(variant, parse_constant=str)
    if not isinstance(value, bool | int | float) or as_name(value) != variant:
        return by_name
    by_value: Any = {"===": [rule, value]}
    if variant in _TWINS and _TWINS[variant] in variants:  # to Python's evaluator, true is strictly equal to 1
        as_text = {"cat": [rule]}
        is_number = {"===": [as_text, str(int(value))]}
        by_value = {"and": [by_value, {"!": [is_number]} if isinstance(value, bool) else is_number]}
    return {"or": [by_name, by_value]}


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _get(node: Any, path: Path) -> Any:
    for step in path:
        node = node[step]
    return node


def _put(flag: Flag, path: Path, value: Any) -> None:
    _get(flag, path[:-1])[path[-1]] = value
