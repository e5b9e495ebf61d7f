"""The demo's checks, with the real SDK. The whole demo is run from a wheel in tests/cli."""

import time

import pytest
from openfeature.contrib.provider.flagd import FlagdProvider

from streams.dev.demo.flag import ask_openfeature, write_flag
from streams.dev.demo.story import await_control_for_all, require_both_arms
from streams.errors import Failure


@pytest.fixture
def flag_file(tmp_path):
    write_flag(tmp_path / "flags.json", "checkout")
    return tmp_path / "flags.json"


def test_a_provider_that_is_slow_to_start_is_waited_for(flag_file, monkeypatch):
    initialize = FlagdProvider.initialize

    def slowly(*arguments):
        time.sleep(0.3)
        initialize(*arguments)

    monkeypatch.setattr(FlagdProvider, "initialize", slowly)
    with ask_openfeature(flag_file, "checkout") as served:
        assert served().keys() == {"control", "treatment"}


def test_a_flag_that_gives_no_answer_fails_the_demo(flag_file):
    with ask_openfeature(flag_file, "another") as served, pytest.raises(Failure, match="1000 no answer"):
        require_both_arms(served)


def test_a_flag_that_stays_on_fails_the_demo(flag_file):
    with ask_openfeature(flag_file, "checkout") as served, pytest.raises(Failure, match="the flag is not off"):
        await_control_for_all(served, patience_s=0)
