"""What armwatch's own topics take on a broker's disk for each event of a trickle: `python -m benchmarks.topic_bytes`.

It starts a broker and a worker, and sends events one at a time, at random moments, each with an id and a unit.
"""

import argparse
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

import orjson

from streams.dev.broker import LocalBroker, free_port
from tests.rig import Rig

_WARM_UP_S = 20


def sizes(data: Path, name: str) -> Counter[str]:
    """The bytes of each of armwatch's own topics, on one replica."""
    found: Counter[str] = Counter()
    for segment in data.glob(f"{name}.*/*.log"):
        found[segment.parent.name.removeprefix(f"{name}.").rpartition("-")[0]] += segment.stat().st_size
    return found


def send_for(rig: Rig, seconds: float, rate: float, experiments: int, rng: random.Random) -> int:
    producer = rig.cluster.producer()
    due = time.monotonic()
    end = due + seconds
    sent = 0
    while (due := due + rng.expovariate(rate)) < end:
        time.sleep(max(due - time.monotonic(), 0))
        unit = rng.randbytes(8).hex()
        event = {"experiment": f"x{rng.randrange(experiments)}", "arm": rng.choice(["control", "treatment"])}
        producer.produce(rig.topic, orjson.dumps(event | {"id": unit, "unit": unit}), unit)
        sent += 1
    producer.flush()
    return sent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, default=40, help="events a second")
    parser.add_argument("--experiments", type=int, default=10)
    parser.add_argument("--shards", type=int, default=8)
    parser.add_argument("--seconds", type=float, default=60)
    arguments = parser.parse_args()
    rng = random.Random(0)
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalBroker(Path(folder) / "kafka", free_port()) as broker,
        Rig(broker.address, Path(folder)) as rig,
    ):
        rig.configure(f"shards = {arguments.shards}")
        rig.create_topic()
        rig.wait_for_log(rig.worker(), "Watching")
        send_for(rig, _WARM_UP_S, arguments.rate, arguments.experiments, rng)
        before = sizes(Path(folder) / "kafka/data", rig.name)
        sent = send_for(rig, arguments.seconds, arguments.rate, arguments.experiments, rng)
        grown = sizes(Path(folder) / "kafka/data", rig.name) - before
    for kind, size in [*grown.most_common(), ("together", grown.total())]:
        print(f"{kind:12} {size / sent:6.0f} bytes an event")


if __name__ == "__main__":
    main()
