"""Opening pages in headless Chromium."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from support import absent

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


@contextmanager
def chromium():
    names = ("chromium", "chromium-browser", "google-chrome", "chrome", "msedge")
    program = next(filter(None, map(shutil.which, names)), None)
    if not program:
        absent("no Chromium, Chrome or Edge is on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_OFFLINE)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def opened(browser, file):
    """The page, fully drawn. It must raise no error and ask for nothing but itself."""
    page, faults = browser.new_page(viewport={"width": 1060, "height": 900}), []
    address = file.resolve().as_uri()
    page.on("console", lambda m: m.type == "error" and faults.append(m.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda r: r.url != address and faults.append(r.url))
    try:
        page.goto(address)
        page.wait_for_selector("body[data-ready]", timeout=90_000)
        assert page.locator("figure").count() == page.locator("figure .svg-container").count() > 0
        yield page
        assert faults == []
    finally:
        page.close()
