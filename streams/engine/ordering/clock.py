"""A shard's own measure of waiting, pieced together from the monotonic clocks of whoever made its cuts.

It may run slow, which delays decisions. It must never run fast, which would cut the lateness short.
"""

from typing import NamedTuple

from msgspec import Struct

from streams.engine.log import BriefCut, Cut


class Moment(NamedTuple):
    """When a cut was made. `asked` and `answered` are on the shard's clock."""

    asked: int
    answered: int
    wall: int


class Clock(Struct, array_like=True):
    now: int = 0
    maker: int | None = None
    offset: int | None = None

    def place(self, cut: Cut | BriefCut) -> Moment:
        # A new maker's first cut may have been long on its way, so no time passes until its second: that one was
        # made after the first was in the log, and so after every earlier cut.
        if cut.maker != self.maker:
            self.maker = cut.maker
            self.offset = None
            return Moment(self.now, self.now, cut.wall)
        if self.offset is None:
            self.offset = self.now - cut.asked
        self.now = max(self.now, cut.answered + self.offset)
        return Moment(cut.asked + self.offset, self.now, cut.wall)


class Grace(Struct, array_like=True):
    """The wait after an outage, for producers that are still stuck in it.

    No cut counts meanwhile, so all that reaches Kafka in the outage and the grace is one backlog, and is sorted.
    """

    length_us: int = 0
    owed_us: int = 0
    """It begins with the next cut."""
    ends: int | None = None
    """On the shard's clock. None unless it is running."""
    ends_wall: int = 0

    def owe(self, duration_us: int) -> None:
        self.owed_us = max(self.owed_us, duration_us)

    def covers(self, moment: Moment) -> bool:
        """Call for each cut. A grace that is running is not extended, or a restless cluster would allow no decision."""
        if self.ends is not None and moment.asked >= self.ends:
            self.ends = None
        if self.ends is None and self.owed_us:
            self.ends = moment.answered + self.owed_us
            self.ends_wall = moment.wall + self.owed_us
        self.owed_us = 0
        return self.ends is not None
