"""The page in Chromium. Every visit also asserts that it threw nothing, and loaded nothing from outside."""

import re
from contextlib import contextmanager
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from streams.experiments import life_cycle
from tests.driver import iso
from tests.web.client import READ_TOKEN, WRITE_TOKEN
from tests.web.programs import chromium
from tests.web.stage import Stage, traffic

pytestmark = pytest.mark.slow

HEALTHY, HARMFUL = {"control": 100, "treatment": 100}, {"control": 20, "treatment": 100}
MARKUP = "<img src=x onerror=alert(1)>"
PHONE = {"viewport": {"width": 360, "height": 700}, "has_touch": True, "is_mobile": True}


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@contextmanager
def visit(browser, stage, experiment=None, **options):
    with browser.new_context(**options) as context:
        page, trouble = context.new_page(), []
        page.on("dialog", lambda dialog: trouble.append(dialog.message))
        page.on("pageerror", trouble.append)
        page.on("console", lambda line: "Failed to load" in line.text or trouble.append(line.text))
        page.on("request", lambda request: request.url.startswith(stage.url) or trouble.append(request.url))
        page.goto(stage.url + (f"/#experiment={quote(experiment, safe='')}" if experiment else ""))
        yield page
        assert trouble == []


def sign_in(page, token):
    page.fill("#token", token)
    page.keyboard.press("Enter")


def test_live_updates_keep_the_choice_the_focus_the_selection_and_the_zoom(browser):
    with (
        Stage("[experiments.a]\nnote = 'Ask the payments team'\n[experiments.b]") as stage,
        visit(browser, stage.count(*traffic("a", HEALTHY))) as page,
    ):
        expect(page).to_have_url(re.compile("#experiment=a$"))
        page.get_by_label("Zoom in").click()
        page.locator("nav li a").last.focus()
        page.evaluate("getSelection().selectAllChildren(document.querySelector('.note'))")

        stage.count(*traffic("a", HEALTHY, start=0, end=5), *traffic("b", HARMFUL))
        expect(page.locator("nav .name")).to_have_text(["b", "a"])
        expect(page.locator(".tiles b").first).to_have_text("200")
        expect(page.locator("h2")).to_have_text("a")
        expect(page.locator("nav li a").first).to_be_focused()
        expect(page.get_by_role("button", name="Reset")).to_be_enabled()
        assert page.evaluate("getSelection().toString()") == "Ask the payments team"


def test_charts_give_exact_values_to_the_pointer_and_the_keyboard_and_zoom_to_a_drag(browser):
    with (
        Stage("[experiments.x]\narms = {control = 95, treatment = 5}") as stage,
        visit(browser, stage.count(*traffic("x", {"control": 570, "treatment": 33})), "x") as page,
    ):
        readings = page.locator("figcaption").first.locator(".keys b")
        expect(readings).to_have_text(["33", "30", "570"])
        expect(page.locator(".card", has_text="Split")).to_contain_text("treatment 5%")
        columns = stage.client.json("/v1/dashboard/chart?name=x&arm=treatment")["columns"]
        page.locator(".plots").press("Shift+ArrowLeft")
        expect(readings.last).to_have_text(str(columns["control"][-11]))

        plot = page.locator(".u-over").first
        width = plot.bounding_box()["width"]
        plot.drag_to(plot, source_position={"x": 5, "y": 50}, target_position={"x": width / 2, "y": 50})
        page.mouse.move(0, 0)
        assert 240 < int(readings.last.inner_text()) < 330
        page.locator(".plots").press("Escape")
        expect(readings.last).to_have_text("570")


def test_every_outcome_of_an_action_says_whether_the_flag_is_off(browser):
    cases = {
        "off": ("done", {"flag": "f"}, "was turned off", False),
        "told": ("done", {}, "did not itself turn any flag off", False),
        "retrying": ("pending", {"flag": "f"}, "NOT off yet", True),
        "refused": ("failed", {"flag": "f"}, "NOT off", True),
        "capped": ("capped", {"flag": "f"}, "No flag was turned off", True),
        "skipped": ("skipped", {}, "NOT off", True),
        "back-on": ("done", {"flag": "f", "served_again": iso(1)}, "ON AGAIN", True),
    }
    config = "[actions.flags]\ntype = 'flagd'\n" + "".join(
        f"[experiments.{name}]\nactions = ['flags']\n" for name in cases
    )
    with Stage(config) as stage:
        stage.count(*(event for name in (*cases, "undeclared") for event in traffic(name, HARMFUL)))
        with visit(browser, stage, "off") as page:
            expect(page.locator(".flag.unhandled")).to_contain_text("armwatch act is not running")
            expect(page.locator(".outcomes .badge")).to_have_text("pending")
            expect(page.locator("#trouble")).to_contain_text("armwatch act is not running")
            stage.beat()
            for name, (state, fields, _, _) in cases.items():
                stage.record(name, "flags", state, MARKUP, **fields)
            expect(page.locator("#trouble")).to_be_hidden()
            for name, (state, _, words, is_unhandled) in cases.items():
                page.click(f"nav a[href='#experiment={name}']")
                expect(page.locator("h2")).to_have_text(name)
                expect(page.locator(".flag")).to_contain_text(words)
                expect(page.locator(".outcomes li")).to_have_text(re.compile(f"{state}\\s+flags: {re.escape(MARKUP)}"))
                expect(page.locator(".heading .unhandled")).to_have_count(int(is_unhandled))
            page.click("nav a[href='#experiment=undeclared']")
            expect(page.locator(".notice.stopped")).to_contain_text("Would have stopped")


def test_on_a_phone_an_outage_stays_in_view_until_it_is_over(browser):
    with Stage(f"[experiments.{'long-' * 39}]\nmetrics = ['crash', 'stall']") as stage:
        stage.count(*traffic("long-" * 39, HEALTHY, metric="crash"))
        with visit(browser, stage, **PHONE) as page:
            page.locator("nav li a").tap()
            expect(page.locator("canvas")).to_have_count(3)
            expect(page.locator("nav")).to_be_hidden()
            assert page.evaluate("document.documentElement.scrollWidth") == 360
            page.locator(".timeline").scroll_into_view_if_needed()
            trouble = page.locator("#trouble")

            stage.wait(180)
            expect(trouble).to_contain_text("counting has not got past", ignore_case=True)
            expect(trouble).to_be_in_viewport(ratio=1)
            expect(page.locator(".heading .badge")).to_have_text("stale")
            stage.stop_serving()
            expect(trouble).to_contain_text("the server does not answer")
            stage.count().start_serving()
            expect(trouble).to_be_hidden()
            page.get_by_text("All experiments").tap()
            expect(page.locator("nav .badge")).to_have_text("watching")


def test_signing_in_says_what_is_wrong_and_signing_out_leaves_nothing_on_show(browser):
    with (
        Stage("[experiments.x]", READ_TOKEN, WRITE_TOKEN) as stage,
        visit(browser, stage.count(*traffic("x", HARMFUL))) as page,
    ):
        error = page.locator("#login .error")
        expect(page.locator("#token")).to_be_focused()
        sign_in(page, "wrong")
        expect(error).to_have_text("That token is not accepted.")
        sign_in(page, f"“{READ_TOKEN}”")
        expect(error).to_contain_text("quotation marks")
        sign_in(page, f" {READ_TOKEN} ")
        page.get_by_role("button", name="Sign in to resume").click()
        expect(page.locator("#token")).to_be_focused()
        sign_in(page, READ_TOKEN)
        expect(error).to_have_text("That is not the write token.")
        sign_in(page, WRITE_TOKEN)
        expect(page.get_by_role("button", name="Resume…")).to_be_visible()
        page.reload()
        page.get_by_role("button", name="Sign out").click()
        expect(page.locator("#login")).to_be_visible()
        expect(page.locator("nav, main")).to_have_count(0)


def test_any_name_opens_its_own_experiment_as_text_and_an_unknown_one_opens_none(browser):
    names = [MARKUP, "..", "a&b=c #d+e/f"]
    with Stage("".join(f"[experiments.'{name}']\nnote = '{MARKUP}'\n" for name in names)) as stage:
        stage.count(*(event for name in names for event in traffic(name, HARMFUL)))
        with visit(browser, stage, "nobody", viewport={"width": 1200, "height": 500}) as page:
            expect(page.locator("h2")).to_have_text("No such experiment")
            for name in names:
                page.locator("nav li a").filter(has=page.get_by_text(name, exact=True)).click()
                expect(page.locator("h2")).to_have_text(name)
                expect(page.locator("canvas")).to_have_count(3)
                assert page.evaluate("scrollY") == 0
                page.locator(".timeline").scroll_into_view_if_needed()
            expect(page.locator("#trouble")).to_be_hidden()
            expect(page.locator("main img, nav img")).to_have_count(0)


def test_the_list_puts_the_latest_stop_first_and_finds_states_and_any_comparison_opens(browser):
    metrics = [f"m{index}" for index in range(15)]
    with Stage(
        f"[experiments.wide]\nmetrics = {metrics}\n[experiments.safe]\ntolerance = 1.5\n[experiments.blind]"
    ) as stage:
        stage.count(
            *traffic("old", {"treatment": 100}, -900, -800),
            *traffic("recent", HARMFUL),
            *traffic("wide", HEALTHY, metric="m14"),
            *traffic("safe", HEALTHY),
            *traffic("blind", {"A": 50}),
        )
        stage.driver.change(lambda catalog, now: life_cycle.end(catalog, "wide", now))
        with visit(browser, stage.count(), "blind") as page:
            names = page.locator("nav .name")
            expect(names).to_have_text(["recent", "old", "blind", "safe", "wide"])
            expect(page.locator(".notice.held")).to_contain_text("events_rejected")
            page.fill("#search", "stopped OL")
            expect(names).to_have_text(["old"])
            page.fill("#search", "")
            page.get_by_role("button", name="1 cleared").click()
            expect(names).to_have_text(["safe"])
            names.click()
            expect(page.locator(".notice.cleared")).to_contain_text("150% or more is ruled out")

            page.goto(f"{stage.url}/#experiment=wide")
            expect(page.locator("tbody .badge")).to_have_text(["ended"] * 15)
            page.get_by_role("link", name="treatment / m14").press("Enter")
            expect(page.locator(".tiles b").first).to_have_text("100")


def test_an_empty_deployment_gives_the_next_step_and_shows_its_rejects(browser):
    with Stage() as stage, visit(browser, stage) as page:
        expect(page.locator("main")).to_contain_text("armwatch send")
        stage.count(b"not JSON", b"nor this")
        expect(page.locator("main")).to_contain_text("none belongs to a watched experiment")
        expect(page.locator(".card", has_text="Rejected").locator(".facts")).to_have_text(re.compile(r"not_json\s*2"))
