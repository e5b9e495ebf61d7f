import pytest

from streams.errors import Failure
from streams.web import site
from tests.web.stage import Stage


class Enough(BaseException):
    pass


def test_a_follower_that_fails_is_replaced_and_the_old_view_serves_until_the_new_one_has_caught_up(monkeypatch, caplog):
    script = [Failure("no topic"), Failure("no topic"), KeyError("a bug"), False, True, False, Enough()]
    served = []

    class Follower:
        def __init__(self, *_):
            self.close = lambda: None

        def feed(self, *_):
            served.append(stage.site.view is stage.view)
            step = script.pop(0)
            if isinstance(step, BaseException):
                raise step
            self.caught_up = step

    monkeypatch.setattr(site, "Follower", Follower)
    monkeypatch.setattr(site, "_RETRY_S", 0)
    with Stage() as stage, pytest.raises(Enough):
        stage.site.follow()
    assert served == [True] * 5 + [False] * 2
    assert [bool(record.exc_info) for record in caplog.records] == [False, True]
