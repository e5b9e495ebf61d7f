"""Each override replaces or leans on private code. If that code changes, read it again before you renew its digest.

What the overrides achieve is tested on a real broker, in the other files here.
"""

import asyncio
import hashlib
import inspect
from types import SimpleNamespace

import pytest
from aiokafka.consumer import fetcher
from aiokafka.consumer.group_coordinator import GroupCoordinator
from faust.app.base import App
from faust.streams import Stream
from faust.transport.conductor import Conductor
from faust.transport.drivers.aiokafka import ConsumerRebalanceListener
from faust.types import TP

from streams.worker import faust_patches

LEANED_ON = [
    fetcher.FetchResult,
    fetcher.PartitionRecords,
    fetcher.Fetcher._create_fetch_waiter,
    fetcher.Fetcher.fetched_records,
    GroupCoordinator._do_heartbeat,
    ConsumerRebalanceListener,
    App._on_partitions_revoked,
    App._on_partitions_assigned,
    Conductor._compile_message_handler,
    Stream._py_aiter,
]
DIGESTS = {
    "AIOKafkaConsumerThread._create_worker_consumer": "c2701bfc",
    "AIOKafkaConsumerThread.verify_event_path": "b983e773",
    "App._new_transport": "42db5313",
    "App._on_partitions_assigned": "de932b79",
    "App._on_partitions_revoked": "d5c895bb",
    "Conductor._compile_message_handler": "9fbc0538",
    "Consumer._drain_messages": "44a25003",
    "Consumer._new_consumer_thread": "0870ec53",
    "Consumer.ack": "5fcf41cf",
    "Consumer.commit": "a354437b",
    "Consumer.on_partitions_assigned": "29ce9659",
    "Consumer.on_partitions_revoked": "d04b7ae7",
    "Consumer.track_message": "217d7f13",
    "ConsumerRebalanceListener": "f3d04f29",
    "FetchResult": "d7db13f0",
    "Fetcher._create_fetch_waiter": "61d84056",
    "Fetcher.fetched_records": "be434889",
    "FlowControlEvent.clear": "dda5e40d",
    "FlowControlEvent.suspend": "807929ab",
    "GroupCoordinator._do_heartbeat": "dc1d6632",
    "PartitionRecords": "94aa0da0",
    "Schema.loads_value": "61a4628b",
    "Stream._py_aiter": "3a48ee25",
    "TableManager.on_partitions_revoked": "382852ad",
    "TableManager.on_rebalance": "2d2c23a0",
    "TableManager.on_start": "365dd25f",
}


def originals():
    """What each class in `faust_patches` overrides, and what it calls."""
    found = {each.__qualname__: each for each in LEANED_ON}
    for _, ours in inspect.getmembers(faust_patches, inspect.isclass):
        theirs = ours.__mro__[1]
        if ours.__module__ == faust_patches.__name__ and theirs is not object:
            for name, member in vars(ours).items():
                if inspect.isfunction(member) and not name.startswith("__") and hasattr(theirs, name):
                    found[f"{theirs.__name__}.{name}"] = getattr(theirs, name)
    return found


def digest(code):
    return hashlib.sha256(inspect.getsource(code).encode()).hexdigest()[:8]


@pytest.mark.parametrize("name", sorted(DIGESTS.keys() | originals().keys()))
def test_the_code_under_an_override_has_not_changed(name):
    assert digest(originals()[name]) == DIGESTS[name]


def test_a_batch_that_is_finished_after_its_partition_has_gone_commits_nothing():
    """aiokafka raises at a commit of no offsets. This consumer has no thread, so any attempt would raise too."""
    consumer = SimpleNamespace(_done={TP("events", 0): 5}, assignment=lambda: {TP("events", 1)})
    assert asyncio.run(faust_patches._Consumer.commit(consumer)) is False
    assert consumer._done == {}
