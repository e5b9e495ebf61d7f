import json

import pytest

from streams.actions import http
from streams.actions.base import ActionFailed, Stop, build_actions
from streams.config.file import parse_config
from tests.actions.receiver import receiver

SPLIT = {"fractional": [{"var": "email"}, ["control", 5], ["new", 5]]}
FOLDED = {"fractional": [{"var": "email"}, ["control", 5], ["control", 5]]}
IS_NEW = {"==": [{"var": "plan"}, "new"]}


def stop_in_flagd(folder, targeting, flag="f"):
    variants = {"control": 0, "new": 1}
    document = {"flags": {"f": {"variants": variants, "targeting": targeting}}, "$evaluators": {"shared": SPLIT}}
    (folder / "real.json").write_text(json.dumps(document))
    (folder / "flags.json").symlink_to("real.json")
    (action,) = build_actions(parse_config('[actions.a]\ntype = "flagd"\npath = "flags.json"', folder)).values()
    action.perform(Stop({"arm": "new", "settings": {"control": "control"}}, flag, False, lambda: None))
    return json.loads((folder / "real.json").read_text())


@pytest.mark.parametrize(
    ("before", "after"),
    [({"if": [IS_NEW, "new", SPLIT]}, {"if": [IS_NEW, "control", FOLDED]}), ({"$ref": "shared"}, FOLDED), ({}, {})],
)
def test_flagd_changes_results_but_no_condition_and_no_shared_rule(tmp_path, before, after):
    changed = stop_in_flagd(tmp_path, before)
    assert (changed["flags"]["f"]["targeting"], changed["$evaluators"]) == (after, {"shared": SPLIT})


@pytest.mark.parametrize(
    ("targeting", "flag", "cause"), [(SPLIT, "g", "no flag 'g'"), ({"or": [None, "new"]}, "f", "by other means")]
)
def test_flagd_says_when_it_cannot_be_sure(tmp_path, targeting, flag, cause):
    with pytest.raises(ActionFailed, match=cause):
        stop_in_flagd(tmp_path, targeting, flag)


@pytest.mark.parametrize(("status", "final"), [(302, False), (410, True)])
def test_a_redirect_is_not_followed_and_only_gone_is_final(status, final):
    with receiver(lambda *_: (status, {"Location": "/next"})) as (url, requests), pytest.raises(ActionFailed) as raised:
        http.request("POST", f"{url}/secret", {}, b"{}")
    assert (len(requests), raised.value.final, "secret" in str(raised.value)) == (1, final, False)
