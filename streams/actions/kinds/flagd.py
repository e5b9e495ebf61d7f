"""Gives the stopped arm's users control, in a flagd JSON file, and moves nobody else.

Deleting an arm from a `fractional` split reshuffles the other arms, and disabling the flag serves whatever default the
caller's code has. So each place that serves the arm is made to serve control, with the same weight.
"""

import fcntl
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from streams.actions.base import ActionFailed, BaseAction, Stop
from streams.model.settings import Settings


class Action(BaseAction, kw_only=True):
    switches: ClassVar[bool] = True

    path: str

    def check(self, experiments: list[Settings]) -> str:
        with self._locked() as file:
            document = _read(file)
            if not os.access(file.parent, os.W_OK):
                raise ActionFailed(f"{file.parent} is not writable")
        for settings in experiments:
            for arm in set(settings.arms) - {settings.control}:
                _without(document, settings.flag or "", arm, settings.control)
        return f"{file} is writable, and has a variant for every arm of {len(experiments)} experiments"

    def perform(self, stop: Stop) -> str:
        arm, control = stop.decision["arm"], stop.decision["settings"]["control"]
        with self._locked() as file:
            document = _read(file)
            changed = _without(document, stop.flag, arm, control)
            if changed != document:
                _replace(file, json.dumps(changed, indent=2, ensure_ascii=False) + "\n")
            if _read(file) != changed:
                raise ActionFailed(f"{file} was changed again at once")
            # After the file: until the run hears of it, control only looks worse than it is.
            stop.move_traffic_to_control()
        return f"{stop.flag} no longer serves {arm}"

    @contextmanager
    def _locked(self) -> Iterator[Path]:
        file = (self.folder / self.path).resolve()
        try:
            folder = os.open(file.parent, os.O_RDONLY)
            try:
                fcntl.flock(folder, fcntl.LOCK_EX)
                yield file
            finally:
                os.close(folder)
        except OSError as error:
            raise ActionFailed(f"{file}: {error.strerror}") from None


def _read(file: Path) -> dict[str, Any]:
    try:
        document = json.loads(file.read_bytes())
    except ValueError as error:
        raise ActionFailed(f"{file} is not JSON: {error}") from None
    if not isinstance(document, dict) or not isinstance(document.get("flags"), dict):
        raise ActionFailed(f"{file} has no `flags` object")
    return document


def _without(document: dict[str, Any], name: str, arm: str, control: str | None) -> dict[str, Any]:
    flag = document["flags"].get(name)
    if not isinstance(flag, dict):
        raise ActionFailed(f"there is no flag {name!r}")
    safe = control or flag.get("defaultVariant")
    if missing := [variant for variant in (arm, safe) if variant not in flag.get("variants", ())]:
        raise ActionFailed(f"flag {name!r} has no variant {missing[0]!r}")
    if safe == arm:
        raise ActionFailed(f"the experiment has no control, and the default variant of {name!r} is {arm!r} itself")

    def reroute(rule: Any) -> Any:
        """Goes only where a rule's result is, since a condition may mention the arm's name too."""
        match rule:
            case str() | bool():
                return safe if arm == (rule if isinstance(rule, str) else json.dumps(rule)) else rule
            case {"fractional": [*slots]}:
                return {"fractional": [[reroute(s[0]), *s[1:]] if s and isinstance(s, list) else s for s in slots]}
            case {"if": [*parts]}:
                return {"if": [reroute(p) if i % 2 or i == len(parts) - 1 else p for i, p in enumerate(parts)]}
            case {"$ref": str(shared)}:  # other flags use it too, so this one gets a copy
                original = document.get("$evaluators", {}).get(shared)
                return rule if (copy := reroute(original)) == original else copy
            case dict() if json.dumps(arm) in json.dumps(rule):
                raise ActionFailed(f"flag {name!r} picks its variant by other means than `if` and `fractional`")
        return rule

    changed = flag | {key: reroute(flag[key]) for key in ("defaultVariant", "targeting") if key in flag}
    return document | {"flags": document["flags"] | {name: changed}}


def _replace(file: Path, text: str) -> None:
    with tempfile.TemporaryDirectory(dir=file.parent) as folder:
        draft = Path(folder) / file.name
        with draft.open("w", encoding="utf-8") as output:
            output.write(text)
            output.flush()
            os.fsync(output.fileno())
        shutil.copymode(file, draft)
        # A provider that watches the file wants a strictly later time.
        later = max(draft.stat().st_mtime_ns, file.stat().st_mtime_ns + 10**6)
        os.utime(draft, ns=(later, later))
        draft.replace(file)
