"""Traffic in real time with each arm on partitions of its own, which is what makes a late partition look like harm."""

import itertools
import threading
import time

import orjson
from confluent_kafka import Producer

from tests.rig import true_counts, wait_for

STEP_S = 0.25
HARMFUL_EVERY_S = 2
_HARMLESS_EVERY_S = 4
# A frozen broker keeps a producer with the library's own settings waiting for up to a minute.
IMPATIENT = {"socket.timeout.ms": 7000, "request.timeout.ms": 5000, "topic.metadata.refresh.interval.ms": 5000}


class LiveTraffic:
    """New experiments keep beginning. In a harmless one the arms' events come in pairs, so only disorder can stop it.

    Events have no id and no unit, so that nothing but exactly-once keeps the counts right. Control's go to the even
    partitions, and the treatment's to the odd ones. The producer never waits for one partition to send to another.
    """

    def __init__(self, rig, partitions=2, producer_settings=IMPATIENT):
        self.rig, self._partitions = rig, partitions
        self.events = []
        self._errors = []
        settings = {"bootstrap.servers": rig.broker, "enable.idempotence": True, "message.timeout.ms": 0}
        self._producer = Producer(settings | {"log_level": 0, "reconnect.backoff.max.ms": 1000} | producer_settings)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()

    def finish(self):
        self.__exit__()
        assert self._producer.flush(180) == 0
        assert not self._errors

    def wait_for_progress(self, timeout_s=180):
        """Until the workers have counted an event that is produced after this call."""
        sent = true_counts(self.events).get("steady", {}).get("control", 0)
        wait_for(lambda: self.rig.counts().get("steady", {}).get("control", 0) > sent, "counting to go on", timeout_s)

    def send(self, topic, record, partition):
        self._producer.produce(topic, orjson.dumps(record), partition=partition, on_delivery=self._delivered)

    def step(self, number, now_ms):
        harmful = f"harmful-{int(number * STEP_S / HARMFUL_EVERY_S)}"
        harmless = f"harmless-{int(number * STEP_S / _HARMLESS_EVERY_S)}"
        for experiment, controls, treatments in (harmful, 1, 7), (harmless, 3, 3), ("steady", 1, 1):
            for side, (arm, count) in enumerate([("control", controls), ("treatment", treatments)]):
                partition = (2 * sum(experiment.encode()) + side) % self._partitions
                for index in range(count):
                    self.events.append({"experiment": experiment, "arm": arm, "time": now_ms + index})
                    self.send(self.rig.topic, self.events[-1], partition)

    def _run(self):
        for number in itertools.count():
            if self._stopping.wait(STEP_S):
                return
            self.step(number, time.time_ns() // 1_000_000)
            self._producer.poll(0)

    def _delivered(self, error, _):
        if error:
            self._errors.append(error)
