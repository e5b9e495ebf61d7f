"""A worker under steady traffic, and under none."""

import threading
import time
from contextlib import closing

import numpy as np

from benchmarks.speed.draining import workers
from benchmarks.speed.workload import ARMS, create_topic, event
from streams import wallclock
from streams.experiments.following import Follower
from streams.experiments.view import StatusView
from streams.kafka.cluster import Cluster
from streams.model.time import format_time, parse_time

EVENTS_PER_S = 10_000
_TICKS_PER_S = 50


def decision_delays(base: Cluster, seconds: int = 45) -> list[float]:
    """From each decisive event to its decision being read. Five harmful experiments begin every second."""
    topic, delays, view = f"live-{wallclock.now()}", {}, StatusView()
    create_topic(base, topic)
    with (
        workers(base.addresses[0], f'topics = ["{topic}"]') as (cluster, _),
        closing(Follower(cluster, ["decisions", "heartbeats"])) as follower,
    ):
        while len(view.heartbeats()) < 8:
            follower.feed(view, 0.1)
        traffic = threading.Thread(target=_send, args=(base, topic, seconds))
        traffic.start()
        while traffic.is_alive():
            follower.feed(view, 0.01)
            for identity in view.decisions.keys() - delays.keys():
                delays[identity] = (wallclock.now() - parse_time(view.decisions[identity]["time"])) / 1e6
    assert len(delays) > 4 * (seconds - 10), "decisions are missing"
    return list(delays.values())


def _send(cluster: Cluster, topic: str, seconds: int) -> None:
    producer, rng, started = cluster.producer(), np.random.default_rng(0), time.monotonic()
    size = EVENTS_PER_S // _TICKS_PER_S
    for tick in range(seconds * _TICKS_PER_S):
        time.sleep(max(0, started + tick / _TICKS_PER_S - time.monotonic()))
        now = format_time(wallclock.now()) or ""
        harmless = [(f"exp-{number // 2:05}", ARMS[number % 2]) for number in rng.integers(0, 200, size - 3).tolist()]
        subjects = harmless + [(f"harmful-{tick // 10}", "treatment")] * 3
        for (experiment, arm), hashes in zip(subjects, rng.integers(0, 2**63, (size, 2)).tolist(), strict=True):
            producer.produce(topic, event(experiment, arm, now, *hashes), f"{experiment}:{arm}")
        producer.poll(0)
    producer.flush()


def idle_share_of_a_core(base: Cluster, seconds: int = 30) -> float:
    topic, view = f"idle-{wallclock.now()}", StatusView()
    create_topic(base, topic)
    config = f'topics = ["{topic}"]\n' + "".join(f"[experiments.exp-{number}]\n" for number in range(1000))
    with workers(base.addresses[0], config) as (cluster, (worker,)):
        with closing(Follower(cluster, ["status"])) as follower:
            while len(view.statuses(0)) < 1000:
                follower.feed(view, 0.2)
        return worker.cpu_percent(seconds) / 100
