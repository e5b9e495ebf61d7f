import pytest

from streams.experiments import life_cycle
from tests.web.client import about
from tests.web.stage import Stage, traffic

HEALTHY, HARMFUL = {"control": 300, "treatment": 300}, {"control": 20, "treatment": 100}


def answers(stage, name="x"):
    """The verdict, and the routes that answer 200. The others must answer 409."""
    statuses = {route: stage.client.post(f"{about(name)}/{route}").status for route in ("rollback", "gate", "promote")}
    assert set(statuses.values()) <= {200, 409}
    (verdict,) = stage.client.json(f"{about(name)}/verdict").values()
    return verdict, {route for route, status in statuses.items() if status == 200}


def with_silent_control():
    return traffic("x", HEALTHY, end=-300) + traffic("x", {"treatment": 400}, start=-300)


@pytest.mark.parametrize(
    ("settings", "events", "expected"),
    [
        ("", traffic("x", HEALTHY), ("continue", {"gate"})),
        ("tolerance = 1", [], ("continue", {"gate"})),
        ("tolerance = 0.01", traffic("x", HEALTHY), ("continue", {"gate"})),
        ("tolerance = 1", traffic("x", HEALTHY), ("continue", {"gate", "promote"})),
        ("tolerance = 1", traffic("x", HARMFUL), ("stop", {"rollback"})),
        ("shadow = true", traffic("x", HARMFUL), ("continue", {"gate"})),
        ("tolerance = 1", with_silent_control(), ("hold", set())),
        ("shadow = true", with_silent_control(), ("hold", set())),
        ("tolerance = 1", traffic("x", {"A": 100, "B": 100}), ("hold", set())),
        ("tolerance = 1", traffic("X", HEALTHY), ("hold", set())),
    ],
    ids=[
        "healthy",
        "quiet",
        "unproven",
        "cleared",
        "harmful",
        "shadow",
        "held",
        "held-in-shadow",
        "all-rejected",
        "misspelt",
    ],
)
def test_only_what_has_been_seen_opens_a_gate(settings, events, expected):
    with Stage(f"[experiments.x]\n{settings}") as stage:
        assert answers(stage.count(*events)) == expected


def test_a_cleared_run_is_not_promoted_while_it_is_stale_and_an_outage_is_never_a_stop():
    with Stage("[experiments.x]\ntolerance = 1") as stage:
        stage.count(*traffic("x", HEALTHY)).wait(180)
        assert answers(stage) == ("stale", set())
        assert "counted only through" in stage.client.post(f"{about('x')}/promote").json()["reason"]
        assert answers(stage.count()) == ("continue", {"gate", "promote"})


@pytest.mark.parametrize("rates", [HEALTHY, HARMFUL])
def test_a_restart_that_no_worker_has_read_ends_both_a_clearance_and_a_stop(rates):
    with Stage("[experiments.x]\ntolerance = 1") as stage:
        stage.count(*traffic("x", rates))
        stage.driver.change(lambda catalog, now: life_cycle.restart(catalog, "x", now, now))
        stage.read_definitions()
        assert answers(stage) == ("unknown", set())


def test_a_stop_from_before_a_run_left_shadow_neither_rolls_back_nor_passes():
    with Stage("[experiments.x]\nshadow = true") as stage:
        stage.count(*traffic("x", HARMFUL)).driver.apply("[experiments.x]")
        assert answers(stage.count()) == ("hold", set())


def test_an_unknown_name_and_a_worker_that_is_still_reading_open_nothing():
    with Stage("[experiments.x]") as stage:
        assert answers(stage, "y") == ("unknown", set())
        stage.site.view = None
        assert answers(stage) == ("stale", set())
        assert [stage.client.get(path).status for path in ("/healthz", "/readyz", "/metrics")] == [200, 503, 503]
