import asyncio

import orjson
from aiokafka import AIOKafkaConsumer

from benchmarks.peers.job import BROKER, GROUP, TOPIC, Score


async def main() -> None:
    score = Score()
    async with AIOKafkaConsumer(
        TOPIC, bootstrap_servers=BROKER, group_id=GROUP, auto_offset_reset="earliest"
    ) as consumer:
        while True:
            for records in (await consumer.getmany(timeout_ms=100)).values():
                for record in records:
                    orjson.loads(record.value)
                score.add(len(records))


asyncio.run(main())
