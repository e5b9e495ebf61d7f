"""A simulated shop with two flags, which it rolls out to 1, 5, 25 and 50% of its users and tells no one.

The flags are evaluated by the real OpenFeature SDK. `ExposureHook` is all that a real application would add.
new-font is harmless. checkout-v2 crashes on Android.
"""

import argparse
import json
import random
import time
import uuid
from collections import Counter
from pathlib import Path

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic
from openfeature import api
from openfeature.contrib.provider.flagd import FlagdProvider
from openfeature.contrib.provider.flagd.config import ResolverType
from openfeature.evaluation_context import EvaluationContext
from openfeature.hook import Hook

HARMLESS, HARMFUL = "new-font", "checkout-v2"
PERCENTS = 1, 5, 25, 50
VISITS_PER_STEP = 2500
USERS = [f"user-{number}" for number in range(4000)]
SYSTEMS = "android", "ios", "web"


class ExposureHook(Hook):
    """Logs who got which variant."""

    def __init__(self, producer, topic):
        self.producer = producer
        self.topic = topic

    def after(self, hook_context, details, hints):
        user = hook_context.evaluation_context.targeting_key
        exposure = {"flag": details.flag_key, "variant": details.variant, "user": user, "time": time.time()}
        self.producer.produce(self.topic, json.dumps(exposure), key=user)


class Shop:
    def __init__(self, broker, flag_file, topic_prefix=""):
        self.flag_file = flag_file
        self.exposure_topic = f"{topic_prefix}exposures"
        self.crash_topic = f"{topic_prefix}crashes"
        create_topics(broker, [self.exposure_topic, self.crash_topic])
        self.producer = Producer({"bootstrap.servers": broker, "enable.idempotence": True})
        self.random = random.Random(1)
        self.activity = [self.random.lognormvariate(0, 1) for _ in USERS]

        self.percent = 0
        self.write_flags({name: flag_at(0) for name in (HARMLESS, HARMFUL)})
        api.set_provider(FlagdProvider(resolver_type=ResolverType.FILE, offline_flag_source_path=str(flag_file)))
        self.flags = api.get_client()
        self.flags.add_hooks([ExposureHook(self.producer, self.exposure_topic)])
        self.unlogged = api.get_client()

    def roll_out(self, percent):
        """A flag that armwatch has changed is left alone."""
        flags = json.loads(self.flag_file.read_text())["flags"]
        untouched = [name for name, flag in flags.items() if flag == flag_at(self.percent)]
        self.write_flags(flags | dict.fromkeys(untouched, flag_at(percent)))
        self.percent = percent
        # The SDK notices a new file within a second.
        probe = EvaluationContext(USERS[0])
        for name in untouched:
            while self.unlogged.get_string_details(name, "none", probe).flag_metadata.get("percent") != percent:
                time.sleep(0.05)

    def serve(self, visits):
        """Users return, some far more often than others."""
        for number in self.random.choices(range(len(USERS)), self.activity, k=visits):
            user, system = USERS[number], SYSTEMS[number % len(SYSTEMS)]
            self.flags.get_string_value(HARMLESS, "control", EvaluationContext(user))
            checkout = self.flags.get_string_value(HARMFUL, "control", EvaluationContext(user))
            if self.random.random() < (0.25 if (checkout, system) == ("treatment", "android") else 0.03):
                crash = {"event_id": uuid.uuid4().hex, "user": {"id": user}, "device": {"os": system}}
                self.producer.produce(self.crash_topic, json.dumps(crash | {"timestamp": time.time()}))
        self.producer.flush()

    def served(self, flag):
        """How many of 1,000 users would get each variant now."""
        return Counter(self.unlogged.get_string_value(flag, "none", EvaluationContext(user)) for user in USERS[:1000])

    def write_flags(self, flags):
        draft = self.flag_file.with_suffix(".draft")
        draft.write_text(json.dumps({"flags": flags}, indent=2))
        draft.replace(self.flag_file)

    def close(self):
        api.shutdown()


def flag_at(percent):
    return {
        "state": "ENABLED",
        "variants": {"control": "control", "treatment": "treatment"},
        "defaultVariant": "control",
        "targeting": {"fractional": [["treatment", percent], ["control", 100 - percent]]},
        "metadata": {"percent": percent},
    }


def create_topics(broker, names):
    admin = AdminClient({"bootstrap.servers": broker, "log_level": 3})
    existing = admin.list_topics(timeout=30).topics
    for name in names:
        if name not in existing:
            admin.create_topics([NewTopic(name, 4)])[name].result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--broker", default="127.0.0.1:9092")
    parser.add_argument("--topic-prefix", default="")
    arguments = parser.parse_args()
    shop = Shop(arguments.broker, Path(__file__).with_name("flags.json"), arguments.topic_prefix)
    try:
        for percent in PERCENTS:
            shop.roll_out(percent)
            shop.serve(VISITS_PER_STEP)
            print(f"Served {VISITS_PER_STEP} visits with both flags at {percent}%.", flush=True)
        print(f"Waiting for armwatch to turn {HARMFUL} off.", flush=True)
        while shop.served(HARMFUL)["treatment"]:
            time.sleep(1)
        for flag in HARMLESS, HARMFUL:
            print(f"Of 1000 users, {shop.served(flag)['treatment']} now get {flag}.")
    finally:
        shop.close()


if __name__ == "__main__":
    main()
