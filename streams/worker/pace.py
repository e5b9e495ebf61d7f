"""When a worker reads, cuts and commits. Those cost the same for one record as for thousands, and change no result.

All goes by one **beat**: the worker asks how far the sources reach, gives that cut to the shards that want it, and
reads what has gathered. So a shard counts once a beat, as soon as its cut is complete.

A shard is **prompt** from when it has news until that is counted: an event, a definition, a flag that it has not heard
of, a burst of exposures, or trouble. Otherwise it **dozes**, and its cuts, commits and envelopes are few.
"""

import time
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from streams.engine.log import Entry, Envelope, Label, Skipped, Subject
from streams.engine.shard import Waits
from streams.model.time import NEVER, SECOND

DOZING_CUT_US = 15 * SECOND

_BEAT_S = 0.51  # so that two of them, less the time of an answer, still make a second
_BEATS, _BEATS_S = 4, 2.0
_BEHIND_US = 2 * SECOND  # past this lag, quick commits hasten no decision, and take the time that catching up needs
_SETTLING_S = 5.0  # beyond two latenesses, for the cuts themselves
_QUICKEST_COMMIT_S, _SLOWEST_COMMIT_S = 1.0, 5.0
_COMMIT_S_PER_STATUS = 0.4
# With two dozing cuts for its waiting exposures, a run is then 75 s behind at worst. It is stale at 120.
_DOZING_COMMIT_S = 44.0
_MOST_KNOWN = 50_000
_TRICKLE_IN_A_SECOND, _TRICKLE_IN_ALL = 5, 50


class Beat:
    """An event waits for the next cut, and that cut for the other workers' next reads.

    To keep those two within a second, workers beat twice a second. One that has every shard need beat only once.

    The event then waits for a cut that is asked for a whole lateness after an earlier one was answered. To miss that by
    a hair would cost a beat, so beats are timed to fit the default lateness.
    """

    def __init__(self) -> None:
        self._answers_s = deque([-_BEATS_S] * _BEATS, maxlen=_BEATS)

    def next_after(self, asked_s: float, answered_s: float, *, is_alone: bool) -> float:
        self._answers_s.append(answered_s)
        length = 2 if is_alone else 1
        return max(asked_s + length * _BEAT_S, self._answers_s[-_BEATS // length] + _BEATS_S)


class Drops:
    """Tells a trickle from a burst or a stream, among the items that one shard gets between two cuts."""

    def __init__(self) -> None:
        self.are_many = False
        self._by_second: Counter[int] = Counter()

    def add(self, envelope: Envelope) -> None:
        if envelope.packed and not self.are_many:
            counts = self._by_second
            counts.update((envelope.items["stamp"][: _TRICKLE_IN_ALL + 1] // SECOND).tolist())
            self.are_many = counts.total() > _TRICKLE_IN_ALL or max(counts.values()) > _TRICKLE_IN_A_SECOND


class Demand(NamedTuple):
    """What a shard wants of the beat."""

    cuts: bool = True
    """One at every beat."""
    cut_at: int = NEVER
    """The wall time at which a run changes although nothing arrives."""
    confirmation: bool = False
    """It has seen a watermark go back."""


class ShardPace:
    """Tell it each entry before the shard folds it, what the shard waits for after that, and each commit."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.demand = Demand()
        self._clock = clock
        self._known: set[Label] = set()
        self._drops = Drops()
        self._cuts_since_news: int | None = 0
        """None while the shard dozes. Cuts are counted, since time that passes with none brings no event nearer."""
        self._maker: int | None = None
        self._is_behind = False
        self._committed_at_s = -_DOZING_COMMIT_S
        self._statuses = 0
        self._is_commit_owed = False

    @property
    def is_dozing(self) -> bool:
        return self._cuts_since_news is None

    @property
    def commit_due_s(self) -> float:
        """A shard with many busy runs commits less often, since each has a status to work out and to send."""
        if self._is_commit_owed:
            return 0.0
        if self.is_dozing:
            return self._committed_at_s + _DOZING_COMMIT_S
        every_s = _SLOWEST_COMMIT_S if self._is_behind else self._statuses * _COMMIT_S_PER_STATUS
        return self._committed_at_s + min(max(every_s, _QUICKEST_COMMIT_S), _SLOWEST_COMMIT_S)

    def is_routine(self, envelope: Envelope) -> bool:
        """Whether it holds nothing but exposures like some that came before, and records that are only tallied."""
        return envelope.held_up_by is None and self._known.issuperset(envelope.labels)

    def note(self, entry: Entry) -> None:
        if not isinstance(entry, Envelope):
            self._drops = Drops()
            if self._cuts_since_news is not None:
                self._cuts_since_news += 1
            # After another maker's cut only a whole one counts, and a dozing shard gets few of those.
            is_news = entry.wall >= self.demand.cut_at or self._maker not in (None, entry.maker)
            self._maker = entry.maker
        else:
            self._drops.add(entry)
            is_news = not self._learn(entry) or self._drops.are_many
        if is_news:
            self.note_news()

    def note_news(self) -> None:
        self._cuts_since_news = 0

    def note_waits(self, waits: Waits) -> None:
        self._is_behind = waits.lag_us >= _BEHIND_US
        enough_cuts = (2 * waits.lateness_us / SECOND + _SETTLING_S) / _BEAT_S
        if waits.is_paused or self._is_behind:
            self.note_news()
        elif self._cuts_since_news is not None and (not waits.has_work or self._cuts_since_news > enough_cuts):
            self._cuts_since_news = None
            self._is_commit_owed = True
        self.demand = Demand(not self.is_dozing or waits.has_incomplete_cut, waits.next_sweep, waits.doubts_watermarks)

    def put_off_commit(self) -> None:
        self._committed_at_s = self._clock()
        self._is_commit_owed = False

    def note_commit(self, statuses: int) -> None:
        self.put_off_commit()
        self._statuses = statuses

    def _learn(self, envelope: Envelope) -> bool:
        """Says whether it was routine."""
        if self.is_routine(envelope):
            return True
        if len(self._known) > _MOST_KNOWN:
            self._known.clear()
        self._known.update(
            label
            for label in envelope.labels
            if isinstance(label, Skipped) or (isinstance(label, Subject) and label.exposure)
        )
        return False
