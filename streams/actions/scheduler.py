"""Which actions are due, given the decisions and the outcomes so far. No I/O and no clock."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from streams.actions.base import ActionFailed, BaseAction
from streams.experiments.view import StatusView
from streams.model import codec
from streams.model.messages import SCHEMA
from streams.model.time import HOUR, SECOND, format_time, parse_time
from streams.output.figures import Json

_LONGEST_BACKOFF_S = 60


@dataclass
class Task:
    """One action for one decision."""

    decision: Json
    action: str
    flag: str = ""
    state: str = "pending"
    """Or, for good: done, skipped, capped or failed."""
    detail: str = ""
    attempts: int = 0
    admitted: int | None = None
    """When it passed the cap. Only actions that switch have to."""
    due: int = 0
    running: bool = False

    @property
    def key(self) -> str:
        return f"{self.decision['id']}/{self.action}"

    def outcome(self, now: int) -> Json:
        return {
            "schema": SCHEMA,
            "decision": self.decision["id"],
            **{key: self.decision[key] for key in ("experiment", "run", "arm")},
            "action": self.action,
            "state": self.state,
            "detail": self.detail,
            "attempts": self.attempts,
            "time": format_time(now),
            "admitted": format_time(self.admitted),
            "retry_at": format_time(self.due) if self.state == "pending" and self.due else None,
        }

    def settle(self, result: str | ActionFailed, now: int) -> None:
        self.attempts, self.detail = self.attempts + 1, str(result)
        if isinstance(result, str) or result.final:
            self.state = "done" if isinstance(result, str) else "failed"
        else:
            backoff_s = min(2 ** min(self.attempts - 1, 10), _LONGEST_BACKOFF_S)
            self.due = now + int(max(backoff_s, result.retry_after_s) * SECOND)


class ActionScheduler:
    def __init__(self, view: StatusView, actions: Mapping[str, BaseAction], most_per_hour: int) -> None:
        self._view, self._actions, self._most_per_hour = view, actions, most_per_hour
        self._tasks: dict[str, dict[str, Task]] = {}
        self._closed: set[str] = set()
        for outcome in view.outcomes():
            if decision := view.decisions.get(outcome["decision"]):
                admitted, due = (outcome[key] and parse_time(outcome[key]) for key in ("admitted", "retry_at"))
                kept = {key: outcome[key] for key in ("action", "state", "detail", "attempts")}
                task = Task(decision, admitted=admitted, due=due or 0, **kept)
                self._tasks.setdefault(decision["id"], {})[task.action] = task

    def is_capped(self, decision: Json) -> bool:
        return any(task.state == "capped" for task in self._tasks[decision["id"]].values())

    def due(self, now: int) -> Iterator[Task]:
        """Tasks to try now, and those that have just been skipped or capped, whose outcome is to be recorded."""
        for identity, decision in self._view.decisions.items():
            if identity in self._closed:
                continue
            stored = self._view.definitions.get(decision["experiment"])
            settings = codec.to_plain(stored.settings) if stored else decision["settings"]
            tasks, moot = self._tasks.setdefault(identity, {}), self._why_moot(decision)
            for name in (decision["settings"] if moot else settings)["actions"]:
                tasks.setdefault(name, Task(decision, name))
            waiting = [task for task in tasks.values() if task.state == "pending" and not task.running]
            for task in waiting:
                task.flag = settings["flag"] or decision["experiment"]
                if moot or settings["shadow"] or task.action not in settings["actions"]:
                    task.state, task.detail = "skipped", moot or "the experiment no longer asks for it"
                elif task.admitted is None and task.action in self._actions and self._actions[task.action].switches:
                    self._admit(task, now)
            yield from (task for task in waiting if task.state != "pending" or task.due <= now)
            if moot and all(task.state != "pending" for task in tasks.values()):
                self._closed.add(identity)

    def _why_moot(self, decision: Json) -> str | None:
        if decision["shadow"]:
            return "the decision is in shadow"
        return (
            None if self._view.is_current(decision["experiment"], decision["run"]) else "the run was restarted or ended"
        )

    def _admit(self, task: Task, now: int) -> None:
        recent = {
            identity
            for identity, tasks in self._tasks.items()
            if any(each.admitted is not None and now - each.admitted < HOUR for each in tasks.values())
        }
        if task.decision["id"] in recent or len(recent) < self._most_per_hour:
            task.admitted = now
        else:
            task.state, task.detail = (
                "capped",
                f"the cap of {self._most_per_hour} stops per hour is reached; act by hand",
            )
