"""What an action is. Each module in `kinds` defines one subclass, named `Action`; the module's name is its `type`."""

import hashlib
import importlib
import json
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import msgspec

from streams.actions import kinds
from streams.actions.variants import Shares
from streams.config.file import Config
from streams.config.secrets import Secret
from streams.errors import InputError
from streams.model.messages import Decision, Message, NoticeKind
from streams.model.settings import Settings
from streams.model.time import Time
from streams.model.validation import at_key, choice, read_table

Receipt = dict[str, Any]
"""What an action needs to put a flag back: small, plain JSON with no secret, which only its own kind reads."""


class ActionFailed(Exception):
    """It will be tried again, unless this is `final`. The message must hold no secret: it goes to Kafka."""

    def __init__(self, message: str, *, retry_after_s: float = 0, final: bool = False) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s
        self.final = final


@dataclass(frozen=True)
class Stop:
    """One attempt to act on a decision."""

    decision: Decision
    flag: str
    capped: bool = False
    """No flag is being turned off for it, because too many were in the last hour."""
    move_traffic_to_control: Callable[[], None] = lambda: None
    """Tells the run that the stopped arm's users now get control."""
    text: str = ""
    """For people, in plain lines. The first can stand alone."""
    link: str | None = None
    receipt: Receipt | None = None
    """What an earlier attempt kept."""
    keep: Callable[[Receipt], None] = lambda _: None
    """Returns once the receipt would outlive a crash. It is called before a flag is changed."""


class Notice(Message, kw_only=True):
    """A change in how well a run is watched. It is also the body of a webhook."""

    id: str
    """The same on every attempt."""
    notice: NoticeKind
    experiment: str
    run: int
    time: Time
    text: str
    """For people, in plain lines. The first can stand alone."""
    link: str | None = None


@dataclass(frozen=True)
class Done:
    detail: str
    receipt: Receipt | None = None


class BaseAction(msgspec.Struct, kw_only=True, dict=True):
    """Its fields are the keys of its config table. Any call may be repeated after a crash, and must then do no harm."""

    switches: ClassVar[bool] = False
    """Whether it changes what users get. Those that do are capped and can restore; the others take notices."""

    def place(self, name: str, folder: Path) -> None:
        """Raises `InputError` if the table makes no sense. It must not read any secret yet."""
        self.key = f"actions.{name}"
        self.folder = folder
        self.arm_names: dict[str, list[str]] = {}
        """By arm, what events call it. That is often what the flag calls it too."""

    def secret(self, name: str) -> Secret:
        variable, file = getattr(self, f"{name}_env"), getattr(self, f"{name}_file")
        named = Secret.named(f"{self.key}.{name}", variable, file, self.folder)
        if named is None:
            raise InputError(f"{self.key}: give {name}_env or {name}_file")
        return named

    def check_secrets(self) -> None:
        """Raises `InputError` if one is missing or malformed."""

    def check(self, experiments: list[Settings]) -> str:
        """Try all that can be tried without changing anything, and say what was found."""
        raise NotImplementedError

    def shares(self, settings: Settings) -> Shares | None:
        """How the flag divides its users now, or None if it shows no single split of these arms."""
        return None

    def on_stop(self, stop: Stop) -> Done:
        raise NotImplementedError

    def on_notice(self, notice: Notice) -> str:
        raise ActionFailed(f"{self.key} switches a flag, so it cannot be in `notify`", final=True)

    def is_served(self, flag: str, decision: Decision) -> bool:
        """Whether users can get the decision's arm now."""
        return False

    def restore(self, flag: str, receipts: Sequence[Receipt]) -> str:
        """Undo the stops of one run, given oldest first. It fails for good if someone has changed the flag since."""
        raise ActionFailed(f"{self.key} has no flag to put back", final=True)


def digest(value: object) -> str:
    """Of plain JSON, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def changed_since(flag: str) -> ActionFailed:
    return ActionFailed(f"someone has changed {flag} since the stop, so it is left alone; set it by hand", final=True)


def no_receipt(flag: str) -> ActionFailed:
    return ActionFailed(f"there is no record of what {flag} was before the stop; set it by hand", final=True)


def build_actions(config: Config) -> dict[str, BaseAction]:
    known = [module.name for module in pkgutil.iter_modules(kinds.__path__)]
    arm_names: dict[str, list[str]] = {}
    for source in config.sources.values():
        for other_name, arm in source.arm_names.items():
            arm_names.setdefault(arm, []).append(other_name)
    actions = {}
    for name, table in config.actions.items():
        with at_key(f"actions.{name}.type"):
            kind = importlib.import_module(f"{kinds.__name__}.{choice(str(table.get('type', '')), known)}")
        own = {key: value for key, value in table.items() if key != "type"}
        actions[name] = read_table(own, kind.Action, f"actions.{name}")
        actions[name].place(name, config.folder)
        actions[name].arm_names = arm_names
    return actions
