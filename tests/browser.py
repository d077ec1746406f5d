"""Headless Chromium, as the fixtures `browser` and `visit`."""

import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest

DESKTOP, PHONE = 1280, 390
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture(scope="module")
def browser():
    """For one module only: while Playwright runs, its event loop keeps `asyncio.run` from this thread."""
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("no chromium on PATH")
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=program, args=FLAGS)
        yield chromium
        chromium.close()


@pytest.fixture
def visit(browser):
    """Opens a file or a URL. A console error, a request for anything else, or a page wider than its
    window fails the test. `visit.faults` holds them, for a test that expects one."""
    pages, faults = [], []

    def open_page(target, width=DESKTOP):
        url = target.resolve().as_uri() if isinstance(target, Path) else target
        own = url if url.startswith("file:") else f"http://{urlsplit(url).netloc}/"
        page = browser.new_page(viewport={"width": width, "height": 900})
        pages.append(page)
        page.set_default_timeout(30_000)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("request", lambda asked: asked.url.startswith((own, "data:")) or faults.append(asked.url))
        page.goto(url)
        if (needed := page.evaluate("document.documentElement.scrollWidth")) > width:
            faults.append(f"the page needs {needed} px in a window of {width}")
        return page

    open_page.faults = faults
    yield open_page
    for page in pages:
        page.close()
    assert not faults


def table_rows(page, caption):
    """The table whose caption holds this text, as {row label: {column: text}}."""
    table = page.locator("figure.table", has=page.locator("figcaption", has_text=caption)).first
    head, *rows = table.evaluate(
        "figure => [...figure.querySelectorAll('tr')].map(row => [...row.cells].map(c => c.textContent))"
    )
    return {row[0]: dict(zip(head[1:], row[1:], strict=False)) for row in rows}
