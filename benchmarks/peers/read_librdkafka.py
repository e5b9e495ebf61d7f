import orjson
from confluent_kafka import Consumer

from benchmarks.peers.job import BROKER, GROUP, TOPIC, Score

score = Score()
consumer = Consumer(
    {"bootstrap.servers": BROKER, "group.id": GROUP, "auto.offset.reset": "earliest", "fetch.queue.backoff.ms": 10}
)
consumer.subscribe([TOPIC])
while True:
    messages = consumer.consume(10_000, 0.1)
    for message in messages:
        orjson.loads(message.value())
    score.add(len(messages))
