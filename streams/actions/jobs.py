"""What the schedulers ask the actor to do next for a task."""

from typing import NamedTuple

from streams.actions.base import Receipt
from streams.actions.tasks import Task
from streams.model.messages import Decision, NoticeKind


class Record(NamedTuple):
    """The scheduler has closed the task, so only its outcome is to be written."""

    task: Task


class TryStop(NamedTuple):
    task: Task
    decision: Decision
    flag: str
    capped: bool
    text: str


class TryRestore(NamedTuple):
    task: Task
    flag: str
    receipts: list[Receipt]


class TryNotice(NamedTuple):
    task: Task
    notice: NoticeKind
    text: str


class LookAtFlag(NamedTuple):
    """Is the arm that this task turned off being served again?"""

    task: Task
    decision: Decision
    flag: str


Job = Record | TryStop | TryRestore | TryNotice | LookAtFlag
