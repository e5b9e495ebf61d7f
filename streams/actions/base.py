"""What an action is. Each module in `kinds` defines one subclass, named `Action`; the module's name is its `type`."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import msgspec

from streams.actions import kinds
from streams.config.file import Config
from streams.config.secrets import Secret
from streams.errors import InputError
from streams.model.settings import Settings
from streams.model.validation import at_key, choice, read_table
from streams.output.figures import Json


class ActionFailed(Exception):
    """It will be tried again, unless this is `final`. The message must hold no secret: it goes to Kafka."""

    def __init__(self, message: str, *, retry_after_s: float = 0, final: bool = False) -> None:
        super().__init__(message)
        self.retry_after_s, self.final = retry_after_s, final


@dataclass(frozen=True)
class Stop:
    decision: Json
    flag: str
    capped: bool
    """No flag is being turned off for it, because too many were in the last hour."""
    move_traffic_to_control: Callable[[], None]
    """Tells the run that the stopped arm's users now get control."""


class BaseAction(msgspec.Struct, kw_only=True, dict=True):
    """Its fields are the keys of its config table."""

    switches: ClassVar[bool] = False
    """Whether it changes what users get. Those that do not go on past the cap."""

    def place(self, name: str, folder: Path) -> None:
        """Raises `InputError` if the table makes no sense. It must not read any secret yet."""
        self.key, self.folder = f"actions.{name}", folder

    def secret(self, name: str) -> Secret:
        named = Secret.named(
            f"{self.key}.{name}", getattr(self, f"{name}_env"), getattr(self, f"{name}_file"), self.folder
        )
        if named is None:
            raise InputError(f"{self.key}: give {name}_env or {name}_file")
        return named

    def check_secrets(self) -> None:
        """Raises `InputError` if one is missing or malformed."""

    def check(self, experiments: list[Settings]) -> str:
        """Try all that can be tried without changing anything, and say what was found."""
        raise NotImplementedError

    def perform(self, stop: Stop) -> str:
        """Say what was done. Doing it twice must be harmless."""
        raise NotImplementedError


def build_actions(config: Config) -> dict[str, BaseAction]:
    known, actions = [module.name for module in pkgutil.iter_modules(kinds.__path__)], {}
    for name, table in config.actions.items():
        with at_key(f"actions.{name}.type"):
            kind = importlib.import_module(f"{kinds.__name__}.{choice(str(table.get('type', '')), known)}")
        own = {key: value for key, value in table.items() if key != "type"}
        actions[name] = read_table(own, kind.Action, f"actions.{name}")
        actions[name].place(name, config.folder)
    return actions
