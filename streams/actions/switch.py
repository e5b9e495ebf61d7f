"""A flag in a service, which is turned off as a whole and can be turned on again."""

import threading
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from streams.actions import http
from streams.actions.base import ActionFailed, BaseAction, Done, Receipt, Stop, changed_since, digest, no_receipt
from streams.model.messages import Decision
from streams.model.settings import Settings


@dataclass(frozen=True)
class FlagState:
    on: bool
    rules: object
    """All that decides who gets what while it is on, as plain JSON."""
    revision: str | None = None
    """It moves at any change, even one that is undone again."""


class Switch(BaseAction, kw_only=True):
    switches: ClassVar[bool] = True

    url: str
    environment: str = "production"
    token_env: str | None = None
    token_file: str | None = None

    def read(self, flag: str) -> FlagState:
        raise NotImplementedError

    def turn(self, flag: str, on: bool, why: str) -> None:
        raise NotImplementedError

    def try_token(self) -> None:
        """Any read, for when no experiment names a flag."""
        raise NotImplementedError

    def revision(self, flag: str, state: FlagState) -> str | None:
        return state.revision

    def place(self, name: str, folder: Path) -> None:
        super().place(name, folder)
        http.check_url(self.url, f"{self.key}.url")
        self.secret("token")
        # Two arms of a flag may stop at once, and only the first must find it on.
        self._locks: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)

    def check_secrets(self) -> None:
        self.token()

    def token(self) -> str:
        return self.secret("token").reveal_for_header()

    def check(self, experiments: list[Settings]) -> str:
        if not experiments:
            self.try_token()
        return "; ".join(["the token can read the project", *dict.fromkeys(map(self.describe, experiments))])

    def describe(self, settings: Settings) -> str:
        return f"{settings.flag} is {'on' if self.read(settings.flag or '').on else 'off'}"

    def on_stop(self, stop: Stop) -> Done:
        with self._locks[stop.flag]:
            state = self.read(stop.flag)
            receipt = stop.receipt or {"was_on": False}
            if state.on:
                receipt = {"was_on": True, "rules": digest(state.rules)}
                stop.keep(receipt)
                state = self._turn_and_read(stop.flag, False, f"armwatch: {stop.decision.reason}")
            # The flag is off, which is what matters. Without a revision, a restore still compares the rules.
            with suppress(ActionFailed):
                receipt = {"revision": self.revision(stop.flag, state)} | receipt
        return Done(f"{stop.flag} is off in {self.environment}", receipt)

    def is_served(self, flag: str, decision: Decision) -> bool:
        return self.read(flag).on

    def restore(self, flag: str, receipts: Sequence[Receipt]) -> str:
        if not receipts:
            raise no_receipt(flag)
        turned_off = [receipt for receipt in receipts if receipt["was_on"]]
        if not turned_off:
            return f"{flag} was off before the stop, so it is left as it is"
        receipt = turned_off[-1]
        with self._locks[flag]:
            state = self.read(flag)
            if digest(state.rules) != receipt["rules"]:
                raise changed_since(flag)
            if state.on:
                return f"{flag} is already on in {self.environment}"
            if receipt.get("revision") and receipt["revision"] != self.revision(flag, state):
                raise changed_since(flag)
            self._turn_and_read(flag, True, "armwatch: the experiment was resumed")
        return f"{flag} is on again in {self.environment}"

    def _turn_and_read(self, flag: str, on: bool, why: str) -> FlagState:
        self.turn(flag, on, why)
        state = self.read(flag)
        if state.on != on:
            raise ActionFailed(f"the request was accepted, but {flag} is still {'off' if on else 'on'}")
        return state
