"""Crashes in two experiments, as they happen. One treatment is harmless and the other is not."""

import threading
import time
import uuid

import numpy as np
import orjson

from streams.config.file import DEFAULT_TOPIC
from streams.kafka.cluster import Cluster
from streams.kafka.writing import Sender

HARMLESS, HARMFUL = "new-font", "checkout-v2"
CRASHES_PER_SECOND = {
    (HARMLESS, "control"): 4.0,
    (HARMLESS, "treatment"): 4.0,
    (HARMFUL, "control"): 4.0,
    (HARMFUL, "treatment"): 9.0,
}
_SEED = 1


def send_traffic(cluster: Cluster, stopping: threading.Event) -> None:
    sender = Sender(cluster, timeout_s=0)
    rng = np.random.default_rng(_SEED)
    arms = list(CRASHES_PER_SECOND)
    rates = np.array(list(CRASHES_PER_SECOND.values()))
    while not stopping.wait(rng.exponential(1 / rates.sum())):
        experiment, arm = arms[rng.choice(len(arms), p=rates / rates.sum())]
        event = {"time": time.time(), "id": str(uuid.uuid4()), "unit": f"user-{uuid.uuid4().hex[:12]}"}
        sender.send(DEFAULT_TOPIC, orjson.dumps(event), f"{experiment}:{arm}".encode())
