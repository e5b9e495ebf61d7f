"""The pieces of work that `act` does. A scheduler makes them, and a thread of the actor carries each out."""

from dataclasses import dataclass

from msgspec.structs import replace

from streams.actions.base import ActionFailed, Done
from streams.model.messages import Outcome, OutcomeState
from streams.model.time import SECOND, Time

_LONGEST_BACKOFF_S = 60


@dataclass
class Task:
    """One action for one decision or notice. While it is `running`, only the thread that runs it may change it."""

    outcome: Outcome
    running: bool = False

    @property
    def is_pending(self) -> bool:
        return self.outcome.state == "pending"

    def is_due(self, now: int) -> bool:
        return self.is_pending and not self.running and (self.outcome.retry_at or 0) <= now

    def update(self, **fields: object) -> None:
        self.outcome = replace(self.outcome, **fields)

    def close(self, state: OutcomeState, detail: str, now: int) -> None:
        self.update(state=state, detail=detail, time=Time(now), retry_at=None)

    def count_attempt(self, result: Done | ActionFailed, now: int) -> None:
        self.update(attempts=self.outcome.attempts + 1)
        if isinstance(result, Done):
            self.update(receipt=result.receipt or self.outcome.receipt)
            self.close("done", result.detail, now)
        elif result.final:
            self.close("failed", str(result), now)
        else:
            backoff_s = min(2 ** min(self.outcome.attempts - 1, 10), _LONGEST_BACKOFF_S)
            retry_at = Time(now + int(max(backoff_s, result.retry_after_s) * SECOND))
            self.update(detail=str(result), time=Time(now), retry_at=retry_at)
