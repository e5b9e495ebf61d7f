"""A deployment that release 1 ran until it was killed, and what any release is then put through.

The archive holds a broker's whole data directory and a worker's state directory. There are two deployments in it, made
alike, so that one can go on from its disk and the other from Kafka alone.
"""

import json
import random
import shutil
import tarfile
import time
from contextlib import ExitStack, contextmanager

import urllib3

from streams.dev.broker import HOST, LocalBroker, free_port
from tests.actions.receiver import receiver
from tests.release1.recorded import FOLDER
from tests.rig import Rig, wait_for

ARCHIVE = FOLDER / "killed.tar.xz"
NAMES = ["with-disk", "kafka-alone"]
# However old the archive is, nothing in it may expire.
BROKER_SETTINGS = {"log.initial.task.delay.ms": "86400000", "log.cleaner.backoff.ms": "86400000"}
START_S = 1_709_251_200  # 2024-03-01
ROUND_S = 600
EXPERIMENTS = """
shards = 2
[defaults]
lateness = "3s"
[experiments.stopped-before]
arms = { control = 1, treatment = 1, other = 1 }
actions = ["flags", "hook"]
[experiments.stops-while-waiting]
actions = ["hook"]
[experiments.stops-after]
rule = "conditional"
margin = 0.1
shadow = true
[experiments.restarted]
[experiments.ended]
[experiments.exposed]
[experiments.ramped]
arms = { control = 3, treatment = 1 }
metrics = ["crash", "call"]
settle = "0s"
ramp = [{ from = 2024-03-01T00:20:00Z, arms = { control = 1, treatment = 1 } }]
[experiments.canary]
arms = { treatment = 1 }
start = 2024-03-01T00:00:00Z
baseline = "5/min"
"""
_FLAG = {
    "state": "ENABLED",
    "variants": {arm: arm for arm in ("control", "treatment", "other")},
    "defaultVariant": "control",
    "targeting": {"fractional": [["control", 1], ["treatment", 1], ["other", 1]]},
}
FLAGS_ON = json.dumps({"flags": {"stopped-before": _FLAG}})
FLAGS_OFF = FLAGS_ON.replace('["treatment", 1]', '["control", 1]')

# Round 0 was counted and acted on. At the kill, round 1 was waiting on disk, round 2 was waiting in the changelog
# alone, round 3 had only reached the shards' log, and round 4 was unread. Round 5 comes after the upgrade.
EVENTS_BY_ROUND = {
    "stopped-before": {"control": [20] * 6, "treatment": [120] + [20] * 5, "other": [20] * 6},
    "stops-while-waiting": {"control": [30] * 6, "treatment": [30, 45, 150, 30, 30, 30]},
    "stops-after": {"control": [30] * 6, "treatment": [30] * 5 + [300]},
    "restarted": {"control": [600] + [20] * 5, "treatment": [600] + [20] * 5},  # enough to fill more than one row
    "ended": {"control": [10] + [0] * 5, "treatment": [10] + [0] * 5},
    "exposed": {"control": [10] * 6, "treatment": [10] * 6},
    "ramped": {"control": [60, 60] + [40] * 4, "treatment": [20, 20] + [40] * 4},
    "canary": {"treatment": [40] * 6},
    "undeclared": {"control": [15] * 6, "treatment": [15] * 6},
}
TRUE_COUNTS = {name: {arm: sum(each) for arm, each in arms.items()} for name, arms in EVENTS_BY_ROUND.items()}


def events_of(round_):
    chance, events = random.Random(round_).random, []

    def add(experiment, arm, name, **fields):
        time_ms = int(1000 * (START_S + ROUND_S * (round_ + chance())))
        events.append({"experiment": experiment, "arm": arm, "time": time_ms, "id": name, "unit": name, **fields})

    for experiment, arms in EVENTS_BY_ROUND.items():
        for arm, counts in arms.items():
            for index in range(counts[round_]):
                add(experiment, arm, f"{arm}-{round_}-{index}", metric="crash" if index % 2 else "call")
    for index in range(100):
        add("exposed", "control" if index % 2 else "treatment", f"exposed-{round_}-{index}", kind="exposure")
    return sorted(events, key=lambda event: event["time"])


def echoes():
    """A copy of every event from before the kill, and then a new event of each one's unit. None may count."""
    old = [event for round_ in range(4) for event in events_of(round_) if event["experiment"] != "ended"]
    last_ms = 1000 * (START_S + 6 * ROUND_S) - 1
    new_ids = [event | {"id": f"again-{event['id']}", "time": last_ms} for event in old]
    return [event | {"time": last_ms} for event in old] + new_ids


def send(rig, events):
    """Each record is stamped with its event's time, as a prompt producer's would be."""
    producer = rig.cluster.producer()
    for event in events:
        key = f"{event['experiment']}:{event['arm']}"
        producer.produce(rig.topic, json.dumps(event), key, timestamp=event["time"])
    assert producer.flush(60) == 0


def configure(rig, hook_url, flags):
    (rig.folder / "secret").write_text("whsec_" + "A" * 32)
    (rig.folder / "flags.json").write_text(flags)
    actions = f"""
[actions.flags]
type = "flagd"
path = "flags.json"
[actions.hook]
type = "webhook"
url = "{hook_url}"
secret_file = "secret"
"""
    rig.config.write_text(f'topics = ["{rig.topic}"]\n{EXPERIMENTS}{actions}')


def items_read(rig):
    """And whether any of them is still waiting, as of each shard's last commit."""
    latest = {beat["shard"]: beat for beat in rig.read("heartbeats") if "shard" in beat}.values()
    return sum(beat["read"] for beat in latest), any(beat["as_of_by_lateness"] for beat in latest)


@contextmanager
def carrying_on(folder, before=""):
    """Starts workers and `act` on the archive. Gives each deployment by name; `before` is Python to run first."""
    with tarfile.open(ARCHIVE) as archive:
        for member in archive:
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    shutil.rmtree(folder / "kafka-alone/state")
    before += clock_set_to(hour=3)
    with ExitStack() as stack:
        broker = stack.enter_context(LocalBroker(folder / "kafka", free_port(), BROKER_SETTINGS))
        yield {name: Continued(stack, Rig(broker.address, folder / name, name=name), before) for name in NAMES}


def clock_set_to(hour):
    """Python that moves a process to the day of the events. An old disk would be rebuilt, and an old run swept."""
    shift_ns = (START_S + 3600 * hour) * 10**9 - time.time_ns()
    return f"\nimport time\nreal = time.time_ns\ntime.time_ns = lambda: real() + {shift_ns}\n"


class Continued:
    def __init__(self, stack, rig, before):
        self.rig = stack.enter_context(rig)
        self.before = before
        self.http = f"{HOST}:{free_port(1)}"
        hook_url, self.hook_requests = stack.enter_context(receiver(lambda *_: (200, {})))
        configure(rig, hook_url, FLAGS_OFF)
        self.worker = rig.worker("state", "--http", self.http, before=before)
        rig.start("act", before=before)
        send(rig, events_of(5) + echoes())
        rig.produce([b"not json"], partition=0)

    def wait_until_done(self):
        sent = sum(len(events_of(round_)) for round_ in range(6)) + len(echoes()) + 1

        def is_done():
            assert self.worker.poll() is None
            read, is_waiting = items_read(self.rig)
            outcomes = {(each["experiment"], each["state"]) for each in self.rig.read("actions")}
            is_counted = read >= sent and not is_waiting and self.rig.read("rejects")
            return is_counted and ("stops-while-waiting", "done") in outcomes

        wait_for(is_done, "all to be counted, and the new stop to be acted on", 180)

    def published(self):
        read = self.rig.read
        return {
            "status": {each["experiment"]: each for each in read("status")},
            "decisions": sorted(read("decisions"), key=lambda each: each["experiment"]),
            "estimates": {each["experiment"]: each for each in reversed(read("estimates"))},
            "rejects": [each | {"offset": type(each["offset"]).__name__} for each in read("rejects")],
            "actions": {f"{each['experiment']}/{each['action']}": each for each in read("actions")},
            "webhooks": [json.loads(request.body) for request in self.hook_requests],
        }

    def printed(self):
        commands = ["status"], ["status", "--all"], ["experiments", "list"]
        processes = {" ".join(each): self.rig.start(*each, "--json", before=self.before) for each in commands}
        assert [process.wait(120) for process in processes.values()] == [0] * len(commands)
        return {name: _by_name(json.loads(self.rig.logs[each].read_text())) for name, each in processes.items()}

    def served(self):
        wait_for(lambda: self._ask("GET", "/readyz").status == 200, "readiness")
        one = "/v1/experiments/stops-while-waiting"
        wait_for(lambda: self._ask("GET", f"{one}/estimates").json()["complete"], "the estimates")
        routes = [("GET", path) for path in ("/healthz", "/readyz", "/v1/experiments", "/v1/experiments?all", one)]
        routes.append(("GET", "/v1/experiments/nameless"))
        for name in "stops-while-waiting", "stops-after", "ramped", "ended", "nameless":
            for method, route in ("GET", "verdict"), ("POST", "gate"), ("POST", "rollback"):
                routes.append((method, f"/v1/experiments/{name}/{route}"))
        answers = {f"{method} {path}": self._ask(method, path) for method, path in routes}
        found = {route: [each.status, _by_name(each.json())] for route, each in answers.items()}
        found["GET /v1/experiments/nameless"][1]["error"] = "..."
        estimates = self._ask("GET", f"{one}/estimates").json()
        found["estimates"] = {key: value[0] if isinstance(value, list) else value for key, value in estimates.items()}
        found["page"] = self._ask("GET", "/").headers["Content-Type"]
        samples = [line for line in self._ask("GET", "/metrics").data.decode().splitlines() if line[0] != "#"]
        found["metrics"] = {line.rpartition(" ")[0]: True for line in samples}
        return found

    def _ask(self, method, path):
        return urllib3.request(method, f"http://{self.http}{path}", timeout=30, retries=False)


def _by_name(document):
    """A list of experiments as an object, so that a difference names its experiment."""
    if not isinstance(document, list):
        return document
    return {"order": [each["experiment"] for each in document]} | {each["experiment"]: each for each in document}
