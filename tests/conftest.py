import os
import subprocess

import pytest
from hypothesis import HealthCheck, settings

from streams.dev.broker import LocalBroker, free_port

pytest.register_assert_rewrite("tests.rig", "tests.simulator")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "broker" in item.fixturenames:
            item.add_marker("slow")


def _docker_answers():
    try:
        return subprocess.run(["docker", "info"], capture_output=True, timeout=20).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """The address of a real Kafka. Tests that stop or secure their broker start a `LocalBroker` of their own."""
    if running := os.environ.get("ARMWATCH_TEST_BROKER"):
        yield running
    elif _docker_answers():
        from testcontainers.kafka import KafkaContainer

        container = KafkaContainer().with_kraft().with_env("KAFKA_AUTO_CREATE_TOPICS_ENABLE", "false")
        for setting in "REPLICATION_FACTOR", "MIN_ISR", "NUM_PARTITIONS":
            container = container.with_env(f"KAFKA_TRANSACTION_STATE_LOG_{setting}", "1")
        with container:
            yield container.get_bootstrap_server()
    else:
        with LocalBroker(tmp_path_factory.mktemp("kafka"), free_port()) as local:
            yield local.address


@pytest.fixture
def rig(broker, tmp_path):
    from tests.rig import Rig

    with Rig(broker, tmp_path) as made:
        yield made
