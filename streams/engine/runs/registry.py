"""A shard's runs: how they begin, change and end."""

import struct

import msgspec
from msgspec.structs import replace

from streams.engine.policy import Policy
from streams.engine.reports import RunName, Status
from streams.engine.runs.run import Run
from streams.engine.storage.rows import ENDED, RUN, Rows
from streams.model import codec
from streams.model.definitions import Definition, settings_of_version_1
from streams.model.settings import aligned, frozen_differences
from streams.model.time import DAY, LONG_AGO

IDLE_LIFE = 7 * DAY


def _decode_run(row: bytes) -> Run:
    fields = msgspec.msgpack.decode(row)
    if "weights" in fields["settings"]:
        row = msgspec.msgpack.encode(
            fields | {"settings": settings_of_version_1(fields["settings"])}, enc_hook=codec.to_words
        )
    return msgspec.msgpack.decode(row, type=Run, dec_hook=codec.from_words)


class Ended(msgspec.Struct, array_like=True):
    """All that is left of an experiment with no open run, so that no run number is used twice."""

    number: int = 0
    declared: bool = False


class RunRegistry:
    def __init__(self, rows: Rows, policy: Policy, next_slot: int) -> None:
        self._rows, self._policy = rows, policy
        self.next_slot = next_slot
        self.by_slot = {run.slot: run for run in (_decode_run(rows[key]) for key in rows.stored_keys(RUN))}
        self._by_name = {run.experiment: run for run in self.by_slot.values()}
        self._undeclared = sum(run.declared_as is None for run in self.by_slot.values())
        self._unsaved: set[int] = set()
        self._unreported: set[int] = set()
        self._farewells: list[Status] = []
        self._swept_at = LONG_AGO
        self.next_sweep = LONG_AGO
        """No run expires or passes its `until` before this wall time."""
        self.endings = 0

    def find(self, experiment: str, now: int) -> Run | str:
        """The run that the experiment's events belong to, begun if need be, or else the reason that there is none."""
        run = self._by_name.get(experiment)
        if run is not None and (run.declared_as is not None or self._policy.watch_undeclared):
            return run
        ended = self._ended(experiment)
        if ended.declared:
            return "ended"
        if not self._policy.watch_undeclared:
            return "unwatched"
        if self._undeclared >= self._policy.most_undeclared:
            return "too_many_experiments"
        return self._begin(
            RunName(experiment, ended.number + 1, replace(self._policy.defaults, shadow=True)), None, now
        )

    def touch(self, run: Run, *, report: bool = True) -> None:
        """The run has changed. `report` says whether its status has."""
        self._unsaved.add(run.slot)
        if report:
            self._unreported.add(run.slot)

    def apply(self, definition: Definition, now: int) -> None:
        experiment, settings = definition.experiment, definition.settings
        run = self._by_name.get(experiment)
        if run is not None and not definition.ended and _continues(run, definition):
            self._undeclared -= run.declared_as is None
            run.declared_as = definition.run
            run.settings = replace(aligned(settings, run.settings), start=run.settings.start)
            self.touch(run)
            self.next_sweep = LONG_AGO
            return
        if run is not None:
            self._end(run, now)
            if definition.restarted_at is None:
                definition = replace(definition, restarted_at=definition.written_at)
        last = self._ended(experiment).number
        if definition.ended and last >= definition.run:
            self._put_ended(experiment, Ended(last, declared=True))
            return
        name = RunName(experiment, max(definition.run, last + 1), definition.in_force)
        run = self._begin(name, definition.run, now)
        if definition.ended:
            self._end(run, now)

    def hold_all(self, reason: str) -> None:
        for run in self.by_slot.values():
            if run.hold is None:
                run.hold = f"data is missing: {reason}; restart the run"
                self.touch(run)

    def sweep(self, now: int) -> None:
        """End the runs that nothing is expected of any more, and report those whose `until` has passed."""
        deadlines = [now + IDLE_LIFE]
        for run in list(self.by_slot.values()):
            until = run.settings.until
            if until is not None and now < until:
                deadlines.append(until)
            elif until is not None and self._swept_at < until:
                self.touch(run)
            if run.declared_as is None or until is not None:
                expiry = max(run.last_arrival, until or LONG_AGO) + IDLE_LIFE
                if now >= expiry and not run.waiting:
                    self._end(run, now)
                else:
                    deadlines.append(expiry)
        self._swept_at, self.next_sweep = now, min(deadlines)

    def save(self) -> tuple[list[Status], list[Run]]:
        """Write the changed runs. Gives the last statuses of those that ended, and the others that have news."""
        for slot in self._unsaved:
            self._rows.put(_key(slot), msgspec.msgpack.encode(self.by_slot[slot], enc_hook=codec.to_words))
        news = self._farewells, [self.by_slot[slot] for slot in sorted(self._unreported)]
        self._unsaved, self._unreported, self._farewells = set(), set(), []
        return news

    def _begin(self, name: RunName, declared_as: int | None, now: int) -> Run:
        run = Run.begin(name, self.next_slot, declared_as, now)
        self.next_slot += 1
        self.by_slot[run.slot] = self._by_name[run.experiment] = run
        self._undeclared += declared_as is None
        if name.settings.until is not None:
            self.next_sweep = min(self.next_sweep, name.settings.until)
        self.touch(run)
        return run

    def _end(self, run: Run, now: int) -> None:
        run.screen.ignore("ended", run.waiting)
        self._farewells.append(run.status(now, ended=True))
        run.screen.forget(self._rows)
        self._rows.delete(_key(run.slot))
        self._put_ended(run.experiment, Ended(run.number, run.declared_as is not None))
        del self.by_slot[run.slot], self._by_name[run.experiment]
        self._unsaved.discard(run.slot)
        self._unreported.discard(run.slot)
        self._undeclared -= run.declared_as is None
        self.endings += 1

    def _ended(self, experiment: str) -> Ended:
        row = self._rows.get(ENDED + experiment.encode())
        return Ended() if row is None else msgspec.msgpack.decode(row, type=Ended)

    def _put_ended(self, experiment: str, ended: Ended) -> None:
        self._rows.put(ENDED + experiment.encode(), msgspec.msgpack.encode(ended))


def _key(slot: int) -> bytes:
    return RUN + struct.pack(">I", slot)


def _continues(run: Run, definition: Definition) -> bool:
    if run.declared_as is not None:
        return run.declared_as == definition.run
    agree = not frozen_differences(run.settings, definition.settings, definition.written_at)
    return agree and definition.restarted_at is None
