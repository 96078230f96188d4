"""The page in Chromium. `visit` fails a test on any outside request or script error."""

from contextlib import ExitStack
from datetime import datetime, timedelta
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from commonwatt.files.builtin import demo_case
from tests.browser import chromium, scrolls_sideways, visit
from tests.console.running import ODD_NAMES, call, demo, eventually, market, settled, street

CASE = demo_case(days=30)
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


def is_readable(page):
    """No sideways scrolling, no small print, and nothing that sticks out of its card."""
    faults = page.evaluate("""() => [...document.querySelectorAll('.card :is(text, p, td, button)')]
        .filter((part) => {
            const [own, card] = [part, part.closest('.card')].map((e) => e.getBoundingClientRect());
            const small = parseFloat(getComputedStyle(part).fontSize) < 12;
            return own.width && (small || own.left < card.left || own.right > card.right);
        }).map((part) => part.textContent)""")
    assert not faults
    return not scrolls_sideways(page)


def press(page, url, button, shows):
    """Press a button, and give the first slot after it whose books show the effect."""

    def affected():
        rows = [(s, (s["start"] - CASE.starts[0]) // 1800) for s in settled(url)]
        return [slot for slot, row in rows if shows(slot["settled"], row)]

    assert not affected()
    page.get_by_role("button", name=button).click()
    expect(page.locator("#actions .note")).to_contain_text(f"{button}: sent")
    return eventually(affected)[0]


def test_the_demo_shows_every_panel_and_each_button_has_its_effect(browser):
    with demo("--port", 0, "--pace", 1) as addresses:
        url = addresses["Console"]
        with visit(browser, url) as page:
            expect(page.locator("#negotiation .price")).to_be_attached()
            expect(page.locator("#trades .band").first).to_be_attached()
            expect(page.locator("#feeder .cable").nth(1)).to_be_attached()  # a path per colour
            expect(page.locator("#auction text.cap")).to_contain_text("cap £0.")
            expect(page.locator("#clusters h3")).to_have_count(4)
            expect(page.locator("#status")).to_have_text("Live")

            def clouded(books, row):
                usual = CASE.generation_kwh[row].sum()
                return usual > 0.01 and books["generation_kwh"] < 0.2 * usual

            press(page, url, "Cloud", clouded)
            usual = CASE.demand_kwh.sum(axis=1)
            press(page, url, "EV rush", lambda books, row: books["demand_kwh"] > usual[row] + 25)
            press(page, url, "Meter outage", lambda books, _: books["silent_meters"] == 11)
            expect(page.locator("#homes")).to_contain_text("11 meters silent")

            holds_still_and_steps_back(page)
            page.locator("#clusters").get_by_role("button", name="home-07").click()
            expect(page.locator("#bill h3")).to_have_text("home-07")
            assert is_readable(page)
        with visit(browser, url, phone=True) as page:
            expect(page.locator("#bill .total")).to_be_visible()
            expect(page.locator("#auction .climb")).to_be_attached()
            assert is_readable(page)


def holds_still_and_steps_back(page):
    page.get_by_role("button", name="Pause").click()
    expect(page.locator("#status")).to_have_text("Paused")
    held = datetime.strptime(page.inner_text("#now")[-5:], "%H:%M")
    page.get_by_role("button", name="Earlier slot").click()
    earlier = f"{held - timedelta(minutes=30):%H:%M}"
    expect(page.locator("#feeder .note")).to_contain_text(f"As metered at {earlier}")
    page.locator("#timeline .pick").filter(has_text=f"{held:%H:%M}:").last.dispatch_event("click")
    expect(page.locator("#now")).to_contain_text(f"{held:%H:%M}")


def test_a_market_with_no_grid_and_no_plan_from_before_its_first_slot_to_a_restart(browser):
    lost = ["ERR_CONNECTION", "ERR_EMPTY_RESPONSE", "503"]
    with market(street(10, grid=False)) as live, ExitStack() as first_console:
        url = first_console.enter_context(live.console())
        with visit(browser, url, phone=True, expected_errors=lost) as page:
            expect(page.locator("#status")).to_have_text("Waiting for the first slot")
            expect(page.locator("#held")).to_contain_text("no grid model")
            expect(page.locator("#bill-note")).to_have_text("The ledger does not answer.")
            with live.trading(slots=2):
                expect(page.locator("#now")).to_contain_text("16 Jun, 18:00")
                expect(page.locator("#clusters")).to_contain_text("everyone may trade")
                assert is_readable(page)
                first_console.close()
                expect(page.locator("#status")).to_have_text("The console does not answer.")
                with live.console("0.0.0.0", "sesame", urlsplit(url).port):
                    expect(page.locator("#status")).to_have_text("Live")
                    expect(page.locator("#saved")).to_contain_text("In 2 slots")
                    unlocks_only_with_the_token(page)


def unlocks_only_with_the_token(page):
    expect(page.get_by_role("button", name="Cloud")).to_be_disabled()
    expect(page.locator("#bill table")).to_have_count(0)
    page.fill("#token", "guess")
    page.press("#token", "Enter")
    expect(page.locator("#bill-note")).to_contain_text("not the console's token")
    page.fill("#token", "sesame")
    page.press("#token", "Enter")
    expect(page.locator("#bill .total")).to_be_visible()
    expect(page.get_by_role("button", name="Cloud")).to_be_enabled()


def test_5000_members_fit_a_phone_and_their_names_stay_text(browser):
    with (
        market(street(5000, grid=True)) as live,
        live.console() as url,
        live.trading(slots=1),
        visit(browser, url, phone=True) as page,
    ):
        expect(page.locator("h1")).to_have_text("<i>Street</i>")
        expect(page.locator("#trades .name").filter(has_text="<b>x</b>")).to_be_visible()
        expect(page.locator("#feeder svg")).to_contain_text("<b>x</b>")
        expect(page.locator("#clusters button").first).to_have_text("<b>x</b>")
        expect(page.locator("#clusters")).to_contain_text("5,000 members")
        for name in ["home-4999", *reversed(ODD_NAMES)]:
            page.fill("#member", name)
            page.press("#member", "Enter")
            expect(page.locator("#bill h3")).to_have_text(name)
        total = call(url, "bill", params={"member": "<b>x</b>"}).json()["total"]
        expect(page.locator("#bill .total td")).to_have_text(f"\N{MINUS SIGN}£{-total:.2f}")
        assert page.locator("main b:not(#actions b), h1 i").count() == 0
        assert page.locator("body *").count() < 500
        assert page.evaluate("document.documentElement.scrollHeight") < 4000
        assert is_readable(page)
