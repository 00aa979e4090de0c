"""A real Chromium, pointed at a server on loopback. Any complaint of the browser fails the test."""

import re
import shutil
from pathlib import Path
from urllib.parse import quote

import pytest
from harness import Server
from manual import needs

MODULES = Path(__file__).parent / "modules.py"
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--use-fake-device-for-media-stream",
    "--use-fake-ui-for-media-stream",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]
REPORT_VIOLATIONS = "addEventListener('securitypolicyviolation', (e) => console.error('CSP', e.violatedDirective))"


# For one module at a time: while Playwright runs, its event loop keeps asynchronous tests from starting theirs.
@pytest.fixture(scope="module")
def browser():
    try:
        from playwright.sync_api import expect, sync_playwright
    except ImportError:
        needs(False, "Playwright (`pip install playwright`)")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    needs(program, "`chromium` on PATH")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """The samples and the modules beside this file, with queues that are quick to fill."""
    files = {"store/shown.py": MODULES.read_text()}
    served = Server(tmp_path_factory.mktemp("home"), "[limits]\nqueue_messages = 4\nmessage_bytes = 1000000", files)
    served.add_account("second")
    with served:
        yield served.start()


class Console:
    """One tab. Chromium logs every refused request as an error, so a test names those that it causes in `refusals`."""

    def __init__(self, page, base):
        from playwright.sync_api import expect

        self.page, self.base, self.expect = page, base, expect
        self.complaints, self.refusals = [], set()
        page.add_init_script(REPORT_VIOLATIONS)
        page.on("console", self._heard)
        page.on("pageerror", lambda error: self.complaints.append(str(error)))
        page.on("dialog", self._interrupted)
        page.on("request", self._requested)

    def _heard(self, message):
        if message.type not in ("error", "warning"):
            return
        refusal = re.match(r"Failed to load resource: (?:the server responded with a status of )?(\S+)", message.text)
        asks_if_anonymous = refusal and refusal[1] == "401" and message.location["url"].endswith("/aifu/v1/account")
        if not (asks_if_anonymous or (refusal and refusal[1] in map(str, self.refusals))):
            self.complaints.append(f"{message.text} at {message.location['url']}")

    def _interrupted(self, dialog):
        if dialog.type != "beforeunload":
            self.complaints.append(f"a dialog opened: {dialog.message}")
        dialog.accept()

    def _requested(self, request):
        if not request.url.startswith((f"{self.base}/", "blob:", "data:")):
            self.complaints.append(f"a request went to {request.url}")

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def field(self, label):
        return self.page.get_by_label(label, exact=True)

    def region(self, name):
        return self.page.get_by_role("region", name=name, exact=True)

    def sees(self, text, within=None):
        self.expect(within or self.page.locator("main")).to_contain_text(text, use_inner_text=True)

    def is_at(self, title):
        self.expect(self.page.get_by_role("heading", level=1)).to_have_text(title)

    def confirm(self, verb):
        self.page.get_by_role("dialog").get_by_role("button", name=verb).click()

    def paste_token(self, token):
        self.page.get_by_text("Use a token instead").click()
        self.field("Token").fill(token)
        self.button("Use this token").click()

    def visit(self, *words):
        self.page.evaluate("(hash) => { location.hash = hash }", "/" + "/".join(quote(word, safe="") for word in words))

    def start(self, workflow):
        self.visit("workflows", workflow)
        self.is_at(workflow)
        self.button("Start an instance").click()
        self.expect(self.button("Send")).to_be_visible()

    def send(self, button="Send", **fields):
        for label, value in fields.items():
            self.field(label).fill(value)
        self.button(button).click()

    def result(self, title="Exchange 1"):
        return self.page.get_by_role("article", name=title, exact=True)

    def output(self, port, title="Exchange 1"):
        return self.result(title).locator(f"dt:text-is('{port}') + dd")


def open_tab(browser, base, token=None, path="/console", **options):
    """Signs in if it is given a token, and is then on the page that is quickest to draw."""
    page = browser.new_page(ignore_https_errors=True, **options)  # the server's authority is its own
    tab = Console(page, base)
    page.goto(base + path + ("#/upload" if token else ""))
    if token:
        tab.paste_token(token)
        tab.is_at("Upload a workflow")
    return tab


@pytest.fixture
def open_console(browser):
    """Opens a tab for this test alone. It takes the further arguments of `open_tab`."""
    tabs = []

    def open_at(*arguments, **options):
        tabs.append(open_tab(browser, *arguments, **options))
        return tabs[-1]

    yield open_at
    for tab in tabs:
        tab.page.close()
    assert [complaint for tab in tabs for complaint in tab.complaints] == []


@pytest.fixture(scope="module")
def shared_tab(browser, site):
    return open_tab(browser, site.url, site.token())


@pytest.fixture
def console(shared_tab):
    """Signed in, and loaded afresh, which costs less than a new tab."""
    yield shared_tab
    shared_tab.visit("upload")
    shared_tab.page.reload()
    shared_tab.is_at("Upload a workflow")
    complaints, shared_tab.complaints, shared_tab.refusals = shared_tab.complaints, [], set()
    assert complaints == []
