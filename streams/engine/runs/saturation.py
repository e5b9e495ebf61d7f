"""Whether counting each unit once is hiding things: most units have had their event, or a few units make them all.

Events are taken in blocks of 200 distinct units, so a crash loop weighs no more than one event. A run is saturated
while over half of the last block had been counted before it.
"""

from msgspec import Struct

from streams.engine.storage.hash_index import ABSENT

BLOCK_UNITS = 200
# A small population never has 200 distinct units, so its blocks end after many repeats instead.
_BLOCK_REPEATS = 2000
_FEWEST_BLOCK_UNITS = 30
_BUSY_UNITS = 8
_FEWEST_BUSY_EVENTS = 30


class Saturation(Struct, array_like=True, gc=False):
    block: int = 1
    units: int = 0
    old_units: int = 0
    repeats: int = 0
    """Those three are of the current block."""
    is_saturated: bool = False
    events: int = 0
    busiest: dict[int, int] = {}
    """A lower bound on the repeats of each of the busiest units, as Misra and Gries count them."""

    @property
    def few_make_most(self) -> bool:
        repeats = sum(self.busiest.values())
        return repeats >= _FEWEST_BUSY_EVENTS and 2 * repeats > self.events

    def note(self, unit: int, last_block: int) -> int:
        """Takes the block of the unit's last event, if it has had one, and gives that of this event."""
        block = self.block
        self.events += 1
        if last_block != block:
            self.units += 1
            self.old_units += last_block != ABSENT
        if last_block != ABSENT:
            self.repeats += 1
            self._note_repeat(unit)
        if self.units == BLOCK_UNITS or (self.repeats >= _BLOCK_REPEATS and self.units >= _FEWEST_BLOCK_UNITS):
            self.is_saturated = 2 * self.old_units > self.units
            self.block += 1
            self.units = self.old_units = self.repeats = 0
        return block

    @property
    def is_plain(self) -> bool:
        """Whether new units can do no more than fill blocks, so that `note_new` will do for them."""
        return not self.is_saturated and 2 * self.old_units <= BLOCK_UNITS and self.repeats < _BLOCK_REPEATS

    def note_new(self, count: int) -> None:
        blocks, self.units = divmod(self.units + count, BLOCK_UNITS)
        self.events += count
        if blocks:
            self.block += blocks
            self.old_units = self.repeats = 0

    def _note_repeat(self, unit: int) -> None:
        if unit in self.busiest or len(self.busiest) < _BUSY_UNITS:
            self.busiest[unit] = self.busiest.get(unit, 0) + 1
        else:
            self.busiest = {each: count - 1 for each, count in self.busiest.items() if count > 1}
