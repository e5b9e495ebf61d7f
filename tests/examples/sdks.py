"""Exposure records, made by real SDKs. Each function gives the records, and the arm that each user got.

An SDK that talks to a server gets one of the test's own, and its diagnostics are off.
"""

import gzip
import json

import orjson

from tests.actions.receiver import serving

FLAG = "checkout-v2"
USERS = [f"user-{number}" for number in range(30)]


def bodies_of(requests):
    return [gzip.decompress(each.body) if each.body[:2] == b"\x1f\x8b" else each.body for each in requests if each.body]


def unleash(folder):
    from UnleashClient import UnleashClient

    variants = [{"name": name, "weight": 500, "stickiness": "default"} for name in ("control", "treatment")]
    rollout = {"name": "flexibleRollout", "parameters": {"rollout": "70", "stickiness": "default", "groupId": FLAG}}
    feature = {"name": FLAG, "enabled": True, "impressionData": True, "strategies": [rollout | {"variants": variants}]}
    events = []
    with serving(lambda _: (200, {}, {"version": 2, "features": [feature]})) as (url, _):
        quiet = {"disable_metrics": True, "disable_registration": True}
        with UnleashClient(url, "shop", cache_directory=str(folder), event_callback=events.append, **quiet) as client:
            got = {user: client.get_variant(FLAG, {"userId": user})["name"] for user in USERS}
            client.is_enabled(FLAG, {"userId": USERS[0]})
    records = [orjson.dumps(event) for event in events]
    return records, {user: arm for user, arm in got.items() if arm != "disabled"}


def launchdarkly(folder):
    from ldclient import Config, Context, LDClient

    weights = [{"variation": index, "weight": 50_000} for index in range(2)]
    flag = {"key": FLAG, "version": 1, "on": True, "salt": "s", "variations": [False, True], "trackEvents": True}
    flag["fallthrough"] = {"rollout": {"kind": "experiment", "seed": 1, "variations": weights}}
    flag["targets"] = [{"variation": 1, "values": ["staff"]}]
    with serving(lambda _: (200, {}, {"flags": {FLAG: flag}, "segments": {}})) as (url, requests):
        config = Config("key", base_uri=url, events_uri=url, stream_uri=url, stream=False, diagnostic_opt_out=True)
        with LDClient(config, start_wait=60) as client:
            got = {user: client.variation(FLAG, Context.create(user), None) for user in USERS}
            client.variation(FLAG, Context.create("staff"), None)
    return bodies_of(requests), {user: "treatment" if on else "control" for user, on in got.items()}


def growthbook(folder):
    from growthbook import GrowthBook

    records = []

    def track(experiment, result, user_context):
        records.append(orjson.dumps({"experiment": experiment.to_dict(), "result": result.to_dict()}))

    features = {"new-checkout": {"rules": [{"key": FLAG, "variations": ["control", "treatment"], "coverage": 0.7}]}}
    got = {}
    for user in USERS:
        client = GrowthBook(
            attributes={"id": user}, features=features, on_experiment_viewed=track, api_host="http://127.0.0.1"
        )
        got[user] = client.get_feature_value("new-checkout", None)
        client.destroy()
    return records, {user: arm for user, arm in got.items() if arm}


def posthog(folder):
    from posthog import Client

    variants = [{"key": name, "rollout_percentage": 50} for name in ("control", "test")]
    filters = {"groups": [{"properties": [], "rollout_percentage": 70}], "multivariate": {"variants": variants}}
    with serving(lambda _: (200, {}, {"results": {}})) as (url, requests):
        client = Client("key", url, app_host=url, enable_local_evaluation=False, max_retries=0)
        client.feature_flags = [{"id": 1, "key": FLAG, "active": True, "filters": filters}]
        got = {user: client.get_feature_flag_result(FLAG, user, only_evaluate_locally=True).variant for user in USERS}
        client.shutdown()
    return bodies_of(requests), {user: arm for user, arm in got.items() if arm}


def posthog_s_own_topic(folder):
    """The SDK's events, in the shape in which PostHog is documented to store them."""
    batches, got = posthog(folder)
    events = [event for batch in batches for event in json.loads(batch)["batch"]]
    for event in events:
        event["properties"] = json.dumps(event["properties"])
        event["timestamp"] = event["timestamp"][:23].replace("T", " ")
    return list(map(orjson.dumps, events)), got


def segment(folder):
    from segment.analytics import Client

    got = {user: ["control", "treatment"][number % 2] for number, user in enumerate(USERS)}
    with serving(lambda _: (200, {}, {})) as (url, requests):
        client = Client("key", host=url, max_retries=1)
        for number, (user, arm) in enumerate(got.items()):
            shapes = [
                {"experiment_id": FLAG, "variation_id": arm},
                {"experimentId": FLAG, "variationId": number % 2},
                {"experiment_name": FLAG, "variation_name": arm},
            ]
            client.track(user, "Experiment Viewed", shapes[number % 3])
        client.track(USERS[0], "Page Viewed")
        client.shutdown()
    return bodies_of(requests), got
