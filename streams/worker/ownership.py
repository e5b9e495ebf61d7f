"""Which shards are this worker's, as rebalances come and go."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Set
from typing import Generic, Protocol, TypeVar


class Runnable(Protocol):
    async def run(self) -> None:
        """Until cancelled. It has let go of the shard's files by the time that it ends."""


Owner = TypeVar("Owner", bound=Runnable)


class Ownership(Generic[Owner]):
    """A shard can leave and come back before its last owner has finished, so each owner waits for the shard's lock."""

    def __init__(self, make_owner: Callable[[int], Owner], fail: Callable[[BaseException], None]) -> None:
        self.owners: dict[int, Owner] = {}
        """Replaced whole at each change, so that other threads may read it."""
        self._make_owner = make_owner
        self._fail = fail
        self._locks: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._current: dict[int, asyncio.Task[None]] = {}
        self._unfinished: set[asyncio.Task[None]] = set()

    def assign(self, shards: Set[int]) -> None:
        for shard in self._current.keys() - shards:
            self._current.pop(shard).cancel()
        self.owners = {shard: self.owners.get(shard) or self._start(shard) for shard in shards}

    async def release_all(self) -> None:
        self.assign(set())
        await asyncio.gather(*self._unfinished, return_exceptions=True)

    def _start(self, shard: int) -> Owner:
        owner = self._make_owner(shard)
        task = self._current[shard] = asyncio.create_task(self._run(shard, owner))
        self._unfinished.add(task)
        task.add_done_callback(self._unfinished.discard)
        return owner

    async def _run(self, shard: int, owner: Owner) -> None:
        try:
            async with self._locks[shard]:
                await owner.run()
        except Exception as error:
            self._fail(error)
