"""Gives the stopped arm's users control, in a flagd file, and moves nobody else."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import ClassVar

import msgspec

from streams.actions import flagd_rules
from streams.actions.base import ActionFailed, BaseAction, Done, Receipt, Stop, changed_since, digest, no_receipt
from streams.actions.flagd_file import FlagFile, locked
from streams.actions.flagd_rules import Flag
from streams.actions.variants import Shares, Variant, as_name, match_arms, shares_of
from streams.model.messages import Decision
from streams.model.settings import Settings


class Action(BaseAction, kw_only=True):
    switches: ClassVar[bool] = True

    path: str
    flag_set: str | None = None
    variants: dict[str, str] = msgspec.field(default_factory=dict)

    def check(self, experiments: list[Settings]) -> str:
        with self._locked() as file:
            file.check_writable()
        found = [f"{file.path} is writable, and has a variant for every arm of {len(experiments)} experiments"]
        for settings in experiments:
            name = settings.flag or ""
            for arm in settings.arms:
                if arm != settings.control:
                    variant, safe = self._route(name, file.flag(name), settings, arm)
                    if (variant, safe) != (arm, settings.control):
                        found.append(f"to stop {arm}, {name} would serve {safe} in place of {variant}")
        return "; ".join(found)

    def shares(self, settings: Settings) -> Shares | None:
        with self._locked() as file:
            flag = file.flag(settings.flag or "")
        if flag.get("state") == "DISABLED":
            return None
        return shares_of(flagd_rules.weights(flag, file.evaluators), self._match(flag, settings), settings)

    def on_stop(self, stop: Stop) -> Done:
        arm = stop.decision.arm
        with self._locked() as file:
            flag = file.flag(stop.flag)
            variant, safe = self._route(stop.flag, flag, stop.decision.settings, arm)
            changed, edits = flagd_rules.reroute(flag, variant, safe)
            receipt = {"before": digest(flag), "after": digest(changed), "edits": edits}
            if edits:
                stop.keep(receipt)
                file.replace(stop.flag, changed)
            elif stop.receipt:
                receipt = stop.receipt
            # After the file: until the run hears of it, control only looks worse than it is.
            stop.move_traffic_to_control()
        instead = "" if variant == arm else f": it serves {safe} in place of {variant}"
        return Done(f"{stop.flag} no longer serves {arm}{instead}", receipt)

    def is_served(self, flag: str, decision: Decision) -> bool:
        with self._locked() as file:
            found = file.flag(flag)
        variant = self._match(found, decision.settings).get(decision.arm)
        if variant is None or found.get("state") == "DISABLED":
            return False
        return flagd_rules.can_serve(found, variant)

    def restore(self, flag: str, receipts: Sequence[Receipt]) -> str:
        if not receipts:
            raise no_receipt(flag)
        changes = [receipt for receipt in receipts if receipt["edits"]]
        if not changes:
            return f"the stop did not change {flag}, so it is left as it is"
        with self._locked() as file:
            found = file.flag(flag)
            original = _undone(found, changes)
            if not _explains(digest(original), changes):
                raise changed_since(flag)
            if digest(original) != digest(found):
                file.replace(flag, original)
        return f"{flag} is as it was before the stop"

    def _locked(self) -> AbstractContextManager[FlagFile]:
        return locked(self.folder / self.path, self.flag_set)

    def _match(self, flag: Flag, settings: Settings) -> dict[str, str]:
        variants = [Variant(key, [as_name(value)]) for key, value in flag["variants"].items()]
        return match_arms(settings, variants, self.arm_names, self.variants)

    def _route(self, name: str, flag: Flag, settings: Settings, arm: str) -> tuple[str, str]:
        """The arm's variant, and the one that its users are to get."""
        matched = self._match(flag, settings)
        for each in arm, settings.control:
            if each is not None and each not in matched:
                known = ", ".join(list(flag["variants"])[:20])
                cure = f"say which it is with `variants` in [{self.key}]"
                raise ActionFailed(f"flag {name!r} has no variant {each!r}, only {known}; {cure}", final=True)
        safe = as_name(flag.get("defaultVariant")) if settings.control is None else matched[settings.control]
        if safe == matched[arm] or safe not in flag["variants"]:
            role = "the experiment has no control, and the default variant" if settings.control is None else "control"
            raise ActionFailed(f"flag {name!r} has nothing to serve in place of {arm}: {role} is {safe!r}", final=True)
        return matched[arm], safe


def _undone(flag: Flag, changes: Sequence[Receipt]) -> Flag:
    """Arms that stop at once are changed in any order, so each change is found by what it left."""
    by_result = {change["after"]: change for change in changes}
    while change := by_result.pop(digest(flag), None):
        flag = flagd_rules.undo(flag, change["edits"])
    return flag


def _explains(original: str, changes: Sequence[Receipt]) -> bool:
    """Whether each change began from the original or from another of them, with no edit in between."""
    reached = {original}
    for _ in changes:
        reached |= {change["after"] for change in changes if change["before"] in reached}
    return all(change["before"] in reached for change in changes)
