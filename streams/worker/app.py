"""The Faust app: its settings, its table and its two agents."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from faust.types import TP, StreamT

from streams.config.file import Config
from streams.engine.setup import Setup
from streams.kafka.cluster import Cluster
from streams.kafka.risks import replicas_out_of_sync
from streams.kafka.watermarks import Unreadable
from streams.kafka.writing import Outgoing, Sender
from streams.model import limits
from streams.model.problems import problem
from streams.worker.agreement import Fingerprints, disagreement
from streams.worker.allocator import return_free_memory
from streams.worker.batches import Batch
from streams.worker.credentials import credentials_for
from streams.worker.cuts import CutTimer
from streams.worker.declared_fields import DeclaredFields
from streams.worker.faust_patches import App, Undecoded
from streams.worker.ingest import Ingest
from streams.worker.outbox import Outbox
from streams.worker.owner import ShardOwner
from streams.worker.ownership import Ownership
from streams.worker.pace import Demand, ShardPace
from streams.worker.result_log import ResultLog
from streams.worker.table import TablePartition, declare_table
from streams.worker.watchdog import Watchdog

log = logging.getLogger(__name__)

_METADATA_AGE_MS = 2000  # cuts wait for a new partition at once, so it must not go unread for long
_DEFINITIONS_CHECK_S = 5
_TIDY_EVERY_S, _TIDY_WHILE_OPENING_S = 20, 0.25


class Worker:
    """Any unexpected exception goes to `fail`, which must end the process: Faust would skip the batch and go on."""

    def __init__(
        self, cluster: Cluster, config: Config, shards: int, folder: Path, fail: Callable[[BaseException], None]
    ) -> None:
        self._cluster = cluster
        self._fail = fail
        definitions = cluster.topic("experiments")
        most_undeclared = limits.UNDECLARED_EXPERIMENTS // shards
        self._setup = Setup(
            definitions,
            config.defaults,
            config.watch_undeclared,
            most_undeclared,
            policies=config.policies,
            is_live=True,
        )
        self._watchdog = Watchdog(self._trouble_with_kafka)
        self._result_log = ResultLog(cluster.topic("rejects"))
        self._ownership = Ownership(self._make_owner, fail)
        self._stopping = threading.Event()
        self._joining = ExitStack()
        self._assigned = False
        self._workers_agree = asyncio.Event()

        fingerprints = Fingerprints.of(config)
        sources = [*config.event_topics, definitions]
        self._sender = Sender(cluster, timeout_s=0)
        self._outbox = Outbox(cluster.topic("shards"), self._deliver_envelopes, self._paces)
        self._fields = DeclaredFields(cluster)
        self._ingest = Ingest(cluster, config, shards, self._fields, self._outbox, self._watchdog)
        self._cuts = CutTimer(cluster, shards, fingerprints.topics, self._demands, self._on_beat, self._watchdog)
        app = self._app = _make_app(cluster, folder, fingerprints)
        self._table = declare_table(app, cluster.topic("changelog"), shards)
        app.agent(app.topic(*sources, schema=Undecoded()), name="ingest")(self._ingest_agent)
        app.agent(app.topic(cluster.topic("shards"), schema=Undecoded()), name="decide")(self._decide_agent)
        app.on_partitions_revoked.connect(self._on_revoked)
        app.on_partitions_assigned.connect(self._on_assigned)  # type: ignore[arg-type]

    @property
    def ready(self) -> bool:
        return self._assigned and all(owner.is_open for owner in self._ownership.owners.values())

    async def run(self) -> None:
        """Returns only by raising, or after `stop`."""
        self._joining.enter_context(self._watchdog.watching("joining the group"))
        for name, work in ("cuts", self._cuts.run), ("fields", self._fields.follow), ("tidy", self._tidy):
            threading.Thread(target=self._until_stopped, args=[work], name=name, daemon=True).start()
        await self._app.start()
        await self._app.wait_until_stopped()
        if self._app.crash_reason:
            raise self._app.crash_reason

    async def stop(self) -> None:
        """Finish the commits under way, and leave the group so that others need not wait for a timeout."""
        self._stopping.set()
        await self._ownership.release_all()
        await self._app.stop()

    async def _ingest_agent(self, stream: StreamT[Any]) -> None:
        async def consume() -> None:
            with self._watchdog.watching("reading the definitions"):
                await asyncio.to_thread(self._fields.is_known.wait)
            async for batch in _batches(stream):
                await self._workers_agree.wait()
                await self._ingest.parse(batch)

        await self._or_fail(asyncio.gather(consume(), self._outbox.send(), self._keep_definitions_whole()))

    async def _keep_definitions_whole(self) -> None:
        while True:
            await asyncio.sleep(_DEFINITIONS_CHECK_S)
            offsets = [owner.lacks_definitions_from for owner in self._ownership.owners.values()]
            if lacking := [offset for offset in offsets if offset is not None]:
                await self._ingest.send_definitions_again(min(lacking))

    async def _decide_agent(self, stream: StreamT[Any]) -> None:
        async def consume() -> None:
            async for batch in _batches(stream):
                if owner := self._ownership.owners.get(batch.fetched.partition):
                    owner.submit(batch)

        await self._or_fail(consume())

    async def _on_revoked(self, *_: Any, **__: Any) -> None:
        """Shards go on through a rebalance: most come back, and the fence protects those that do not."""
        self._joining.close()
        self._joining.enter_context(self._watchdog.watching("joining the group"))

    async def _on_assigned(self, _: Any, assigned: set[TP], **__: Any) -> None:
        self._joining.close()
        mine = {tp.partition for tp in assigned if tp.topic == self._cluster.topic("shards")}
        if self._stopping.is_set():
            return
        self._heed_other_workers()
        self._ownership.assign(mine)
        self._cuts.hurry()
        self._outbox.release()
        self._assigned = True
        log.info("Watching, with shards %s", ", ".join(map(str, sorted(mine))) or "none")

    def _heed_other_workers(self) -> None:
        what = disagreement(self._app.assignor.changelog_distribution)  # type: ignore[attr-defined]
        if what:
            log.warning("Decisions are waiting: %s", problem("workers_disagree", what=what).message)
            self._workers_agree.clear()
        else:
            self._workers_agree.set()
        self._cuts.disagreement = what

    def _make_owner(self, shard: int) -> ShardOwner:
        partition = TablePartition(self._table, shard)
        return ShardOwner(partition, self._cluster, self._setup, self._watchdog, self._result_log, self._workers_agree)

    async def _or_fail(self, work: Awaitable[object]) -> None:
        try:
            await work
        except Exception as error:
            self._fail(error)

    def _paces(self) -> dict[int, ShardPace]:
        return {shard: owner.pace for shard, owner in self._ownership.owners.items()}

    def _demands(self) -> dict[int, Demand]:
        return {shard: pace.demand for shard, pace in self._paces().items()}

    def _on_beat(self, has_cuts: bool) -> None:
        self._app.read_what_has_gathered()
        if has_cuts:
            self._app.loop.call_soon_threadsafe(self._outbox.release)

    def _deliver_envelopes(self, envelopes: list[Outgoing]) -> None:
        with self._watchdog.watching("sending envelopes"):
            self._sender.deliver(envelopes)

    def _trouble_with_kafka(self) -> str | None:
        try:
            return replicas_out_of_sync(self._cluster)
        except Unreadable as error:
            return str(error)

    def _tidy(self, stopping: threading.Event) -> None:
        while not stopping.wait(_TIDY_EVERY_S if self.ready else _TIDY_WHILE_OPENING_S):
            return_free_memory()

    def _until_stopped(self, work: Callable[[threading.Event], None]) -> None:
        try:
            work(self._stopping)
        except Exception as error:
            self._fail(error)


async def _batches(stream: StreamT[Any]) -> AsyncIterator[Batch]:
    async for event in stream.noack().events():  # type: ignore[attr-defined]
        assert isinstance(event.value, Batch)
        yield event.value


def _make_app(cluster: Cluster, folder: Path, fingerprints: Fingerprints) -> App:
    timeout_s = cluster.connection.timeout_s
    app = App(
        cluster.name,
        broker=[f"kafka://{address}" for address in cluster.addresses],
        broker_client_id=cluster.name,
        broker_credentials=credentials_for(cluster),
        broker_session_timeout=max(8, timeout_s),
        broker_heartbeat_interval=0.5,
        broker_rebalance_timeout=max(15, timeout_s),
        broker_request_timeout=max(20, timeout_s + 5),
        broker_commit_interval=2,
        canonical_url=fingerprints.as_url(),
        consumer_auto_offset_reset="earliest",
        consumer_max_fetch_size=2 << 20,
        consumer_metadata_max_age_ms=_METADATA_AGE_MS,
        datadir=folder,
        stream_wait_empty=False,
        table_standby_replicas=0,
        topic_allow_declare=False,
        topic_disable_leader=True,
        web_enabled=False,
        loop=asyncio.get_running_loop(),
    )
    app.unlimited_topic = cluster.topic("shards")
    return app
