"""All use of Faust's and aiokafka's private API. Both are pinned, and a test fails if either changes under this file.

Stock Faust handles one record at a time, which is a hundred times too slow. It also drops queued messages at a
rebalance, commits past unfinished ones, and writes RocksDB before the changelog. So here:

1. A message is a `Batch`: all that was fetched from one partition, with the range of offsets that it covers.
2. Within one assignment no batch is dropped. Each assignment begins at the committed offsets, so no seek is needed.
3. An offset is committed only when an agent has said that its batch is `done`.
4. Faust's recovery never runs. It would restore a table before the last owner is fenced, so each shard does its own.
5. A source partition that has been read to its end is not asked again until the next beat.
6. A record batch is decompressed only up to a limit.
7. Soon after each assignment an extra heartbeat asks whether more workers are waiting to join.
"""

import asyncio
import logging
from collections.abc import Coroutine
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import cramjam
import faust
from aiokafka.consumer.fetcher import FetchResult
from aiokafka.errors import KafkaError
from aiokafka.record._crecords import default_records
from faust.tables.manager import TableManager
from faust.transport.drivers import aiokafka as driver
from faust.types.tuples import TP, ConsumerMessage
from mode.utils.queues import FlowControlEvent

from streams.worker.batches import Batch, Fetched, decompress

log = logging.getLogger(__name__)
T = TypeVar("T")

_MOST_BYTES_IN_HAND = 8 << 20
_UNASSIGNED_S = 0.04
_COMMIT_S = 3
_NEWCOMERS_S = 0.05

# Snappy cannot multiply by more than 22.
default_records.gzip_decode = partial(decompress, cramjam.gzip)
default_records.lz4_decode = partial(decompress, cramjam.lz4)
default_records.zstd_decode = partial(decompress, cramjam.zstd)


class _Thread(driver.AIOKafkaConsumerThread):
    """Its coroutines run in the consumer's own thread, beside the group's heartbeats."""

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._isolation_level = "read_committed"
        consumer._fetch_max_wait_ms = 200
        return consumer

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust's check would report every quiet partition as stuck. The watchdog does this job."""

    async def fetch(self, feed: "_Feed") -> list[Fetched]:
        """All batches that are ready and wanted, since aiokafka asks a broker for no more while it holds some.

        A batch is empty when a position is new or has moved past markers alone.
        """
        consumer = self._ensure_consumer()
        consumer._coordinator.check_errors()
        fetcher, assignment = consumer._fetcher, feed.assignment
        taken = []
        with fetcher._subscriptions.fetch_context():
            for tp in [*fetcher._records, *assignment.tps] if assignment.active else ():
                state = assignment.state_value(tp)
                if state is None:
                    del fetcher._records[tp]
                elif (tp in fetcher._records or _has_moved(state, feed.positions.get(tp))) and feed.wants(tp):
                    taken.append(_take(fetcher, tp, state))
                    feed.hand_over(tp, taken[-1])
                    if tp.topic != feed.unlimited_topic and taken[-1].size and taken[-1].end >= state.lso:
                        state.pause()
        return taken

    async def wait_for_fetch(self, timeout_s: float) -> None:
        waiter = self._ensure_consumer()._fetcher._create_fetch_waiter()
        await asyncio.wait([waiter], timeout=timeout_s)
        waiter.cancel()

    async def look_for_newcomers(self) -> None:
        """Workers that start together join a moment apart, and the later ones wait for the first one's heartbeat."""
        await asyncio.sleep(_NEWCOMERS_S)
        consumer = self._ensure_consumer()
        if not consumer._subscription.reassignment_in_progress:  # or it would be of a generation that has passed
            with suppress(KafkaError):  # the regular heartbeat will meet it too
                await consumer._coordinator._do_heartbeat()

    def run(self, coroutine: Coroutine[Any, Any, T]) -> "asyncio.Future[T]":
        return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(coroutine, self.thread_loop))


def _resume(assignment: Any) -> None:
    for tp in assignment.tps:
        assignment.state_value(tp).resume()


def _has_moved(state: Any, delivered: int | None) -> bool:
    return bool(state.has_valid_position and state.position != delivered)


def _take(fetcher: Any, tp: TP, state: Any) -> Fetched:
    """Moves the position past the whole fetch, so that the next can begin, and leaves unpacking to the agent."""
    result = fetcher._records.pop(tp, None)
    fetcher._notify(fetcher._wait_consume_future)
    if result is not None and not isinstance(result, FetchResult):
        result.check_raise()
    if result is None or not result.check_assignment(tp):
        return Fetched(*tp, state.position)
    unread = result._partition_records
    unread._records_iterator.close()  # it is in a cycle, which would keep the fetch in memory
    batches, size = iter(unread._records.next_batch, None), unread._records.size_in_bytes()
    fetched = Fetched(*tp, state.position, batches, unread._aborted_transactions, size)
    state.consumed_to(fetched.end)
    return fetched


class _Consumer(driver.Consumer):
    app: "App"
    _thread: _Thread

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._feed: _Feed | None = None
        self._done: dict[TP, int] = {}

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    async def on_partitions_revoked(self, revoked: set[TP]) -> None:
        self._feed = None
        await self.commit()
        self._done.clear()
        await super().on_partitions_revoked(revoked)

    async def on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        assignment = self._thread._ensure_consumer()._subscription.subscription.assignment
        await super().on_partitions_assigned(assigned, generation_id)
        self._feed = _Feed(assignment, generation_id, self.app.unlimited_topic)
        self.app.on_rebalance_end()
        self._thread.run(self._thread.look_for_newcomers())

    def read_what_has_gathered(self) -> None:
        if feed := self._feed:
            self._thread.thread_loop.call_soon_threadsafe(_resume, feed.assignment)

    async def _drain_messages(self, fetcher: Any) -> None:
        while not (self.should_stop or fetcher.should_stop):
            feed = self._feed
            if feed is None:
                await asyncio.sleep(_UNASSIGNED_S)
                continue
            feed.released.clear()
            taken = await self._thread.run(self._thread.fetch(feed))
            if not taken:
                await self._rest(feed)
            for fetched in taken:
                if feed is self._feed:
                    await self.callback(self._message(feed, fetched))

    async def _rest(self, feed: "_Feed") -> None:
        waits: list[asyncio.Future[Any]] = [
            self._thread.run(self._thread.wait_for_fetch(0.25)),
            asyncio.ensure_future(feed.released.wait()),
        ]
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        for wait in waits:
            wait.cancel()

    def _message(self, feed: "_Feed", fetched: Fetched) -> ConsumerMessage:
        tp = TP(fetched.topic, fetched.partition)
        end = fetched.end

        def release() -> None:
            feed.in_hand.pop(tp, None)
            feed.released.set()

        batch: Any = Batch(fetched, release, lambda: self._done.update({tp: end}))
        return ConsumerMessage(*tp, end - 1, 0.0, 0, [], None, batch, None, 0, 0, tp, generation_id=feed.generation)

    def track_message(self, message: Any) -> None:
        """`Batch.done` stands in for Faust's acknowledgements."""

    def ack(self, message: Any) -> bool:
        return False

    async def commit(self, topics: Any = None, start_new_transaction: bool = True) -> bool:
        """A commit that fails only means some work is done again, so it is no reason to crash."""
        if not self._done:
            return False
        done, self._done = self._done, {}
        # A batch may be finished after its partition has gone to another worker.
        offsets = {driver.ensure_aiokafka_TP(tp): offset for tp, offset in done.items() if tp in self.assignment()}
        if not offsets:
            return False
        try:
            await asyncio.wait_for(self._thread.run(self._thread._ensure_consumer().commit(offsets)), _COMMIT_S)
        except (KafkaError, TimeoutError) as error:
            log.debug("Offsets were not committed: %r", error)
            self._done = done | self._done
            return False
        return True


class _Feed:
    """The flow of batches in one assignment. It bounds memory: one batch for each partition, and few bytes in all."""

    def __init__(self, assignment: Any, generation: int, unlimited_topic: str) -> None:
        self.assignment, self.generation, self.unlimited_topic = assignment, generation, unlimited_topic
        self.positions: dict[TP, int] = {}
        self.in_hand: dict[TP, int] = {}
        """The bytes that each counts for."""
        self.released = asyncio.Event()

    def wants(self, tp: TP) -> bool:
        if tp in self.in_hand:
            return False
        return tp.topic == self.unlimited_topic or sum(self.in_hand.copy().values()) < _MOST_BYTES_IN_HAND

    def hand_over(self, tp: TP, fetched: Fetched) -> None:
        self.positions[tp] = fetched.end
        self.in_hand[tp] = 0 if tp.topic == self.unlimited_topic else fetched.size


class _Transport(driver.Transport):
    Consumer = _Consumer


class _Tables(TableManager):
    async def on_start(self) -> None:
        self._tables_registered.set()

    async def on_rebalance(self, *_: Any, **__: Any) -> None:
        await self.app._fetcher.maybe_start()  # type: ignore[attr-defined]

    def on_partitions_revoked(self, revoked: set[TP]) -> None:
        """There is no recovery to interrupt."""


class _AlwaysFlowing(FlowControlEvent):
    def suspend(self) -> None:
        """While Faust is suspended its streams skip messages."""

    def clear(self) -> None:
        """And this would empty their queues."""


class Undecoded(faust.Schema):  # type: ignore[type-arg]
    def loads_value(self, app: Any, message: Any, **_: Any) -> Any:
        return message.value


class App(faust.App):
    unlimited_topic = ""
    """One of its partitions may be slow for long, so its batches must not use up the room for others."""

    def __init__(self, name: str, **settings: Any) -> None:
        super().__init__(name, TableManager=_Tables, **settings)
        self.boot_strategy.enable_kafka_producer = False
        self.boot_strategy.enable_sensors = False

    def read_what_has_gathered(self) -> None:
        """From any thread."""
        cast(_Consumer, self.consumer).read_what_has_gathered()

    def _new_transport(self) -> _Transport:
        return _Transport(self.conf.broker_consumer, self)

    @cached_property
    def flow_control(self) -> FlowControlEvent:
        return _AlwaysFlowing(initially_suspended=False, loop=self.loop)
