"""A real Chromium for tests of pages. An outside request or a script error fails the test.

    with chromium() as browser, visit(browser, path_or_url, phone=True) as page:
        ...

Playwright's synchronous API runs an event loop of its own, which asyncio tests cannot share:
keep a browser no longer than one module, and do not call it from a coroutine.
"""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest

DESKTOP = {"viewport": {"width": 1280, "height": 900}}
PHONE = {"viewport": {"width": 375, "height": 740}, "is_mobile": True, "has_touch": True}


@contextmanager
def chromium():
    """The system's Chromium. Without one the test is skipped, or fails if CI=true."""
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def visit(browser, target, *, phone=False, expected_errors=()):
    """Open a file or a URL. A file may load nothing else; a URL, only from its own origin.

    Errors that contain one of the `expected_errors` are let through.
    """
    url = target.resolve().as_uri() if isinstance(target, Path) else target
    faults = []

    def is_outside(address):
        if address.startswith(("data:", "blob:")):
            return False
        if url.startswith("file:"):
            return address != url
        return urlsplit(address).netloc != urlsplit(url).netloc

    def refuse(route):
        faults.append(f"outside request: {route.request.url}")
        route.abort()

    def note_console(message):
        if message.type == "error":
            faults.append(f"console error: {message.text}")

    def note_socket(socket):
        if is_outside(socket.url):
            faults.append(f"outside request: {socket.url}")

    with browser.new_context(**(PHONE if phone else DESKTOP)) as context:
        context.route(is_outside, refuse)
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(f"script error: {error}"))
        page.on("console", note_console)
        page.on("websocket", note_socket)
        page.goto(url)
        yield page
        page.evaluate("0")  # a round trip, so that events already sent have arrived
    unexpected = [fault for fault in faults if not any(text in fault for text in expected_errors)]
    assert not unexpected, "\n".join(unexpected)


def scrolls_sideways(page):
    """Whether the page is wider than the screen."""
    return page.evaluate("document.documentElement.scrollWidth") > page.viewport_size["width"]
