"""A shard's own measure of waiting, pieced together from the monotonic clocks of whoever made its cuts.

It may run slow, which delays decisions. It must never run fast, which would cut the lateness short.
"""

from typing import NamedTuple

from msgspec import Struct

from streams.engine.log import Cut


class Moment(NamedTuple):
    """When a cut was made. `asked` and `answered` are on the shard's clock."""

    asked: int
    answered: int
    wall: int


class Clock(Struct):
    now: int = 0
    maker: int | None = None
    offset: int | None = None

    def place(self, cut: Cut) -> Moment:
        # A new maker's first cut may have been long on its way, so no time passes until its second: that one was
        # made after the first was in the log, and so after every earlier cut.
        if cut.maker != self.maker:
            self.maker, self.offset = cut.maker, None
            return Moment(self.now, self.now, cut.wall)
        if self.offset is None:
            self.offset = self.now - cut.asked
        self.now = max(self.now, cut.answered + self.offset)
        return Moment(cut.asked + self.offset, self.now, cut.wall)
