"""Using a site's page in real Chromium, as the person at the site would."""

import contextlib
import shutil
import time

import pytest
from running import run

from fedfwer import load_report

_SET = """
for (const [id, text] of arguments[0]) {
  const field = document.getElementById(id);
  if (!field?.checkVisibility()) throw new Error(`the page does not ask for ${id}`);
  const isMeant = (option) => option.value === text || option.text.replace(/^\\d+: | \\(suggested\\)$/g, "") === text;
  field.value = field.options ? [...field.options].find(isMeant).value : text;
  field.dispatchEvent(new Event(field.options ? "change" : "input"));
}
"""
_SETTLE = """
const [button, shown, error] = [...arguments].map((id) => document.getElementById(id));
button?.click();
while (!shown.checkVisibility() && !error.textContent) await new Promise((resume) => setTimeout(resume));
return error.textContent;
"""
_ERRORS = "return [...document.querySelectorAll('[role=alert]')].map((each) => each.textContent).join('')"
_ROWS = "return [...document.getElementById(arguments[0]).rows].map((row) => [...row.cells].map((c) => c.textContent))"


@contextlib.contextmanager
def started(downloads):
    """Start Chromium with a screen of 1280 by 720. Its driver listens on loopback, and nothing is downloaded for it."""
    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and driver):
        pytest.skip("Chromium is not installed, with its driver (Debian's chromium and chromium-driver)")
    webdriver = pytest.importorskip("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for flag in (
        "headless",
        "no-sandbox",
        "disable-gpu",
        "disable-features=BackForwardCache,RenderDocument",
        "no-proxy-server",
        "disable-dev-shm-usage",
        "disable-component-update",
    ):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        screen = {"width": 1280, "height": 720, "deviceScaleFactor": 1, "mobile": False}
        chromium.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        chromium.execute_cdp_cmd(
            "Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(downloads)}
        )
        yield Page(chromium, downloads)


def done(*arguments):
    """Run a command that must succeed."""
    ran = run(*arguments)
    assert ran.status == 0, ran.err
    return ran


def until(is_ready):
    deadline = time.monotonic() + 60
    while not (found := is_ready()):
        assert time.monotonic() < deadline, "the page did not answer"
        time.sleep(0.005)
    return found


class Page:
    def __init__(self, chromium, downloads):
        self.chromium, self.downloads, self.script = chromium, downloads, chromium.execute_script

    def open(self, protocol, site=None):
        """Write the protocol's page, and open it from disk."""
        path = protocol.with_suffix(".html")
        done("page", protocol, "-o", path)
        self.chromium.get(path.as_uri())
        if site:
            self.choose(site=site)

    def forget(self):
        self.script("localStorage.clear()")

    def element(self, name):
        return self.chromium.find_element("id", name)

    def text(self, name):
        return self.script("return document.getElementById(arguments[0]).textContent", name)

    def rows(self, name):
        return self.script(_ROWS, name)

    def is_shown(self, name):
        return self.script("return document.getElementById(arguments[0]).checkVisibility()", name)

    def press(self, *names):
        self.script("for (const id of arguments) document.getElementById(id).click()", *names)

    @property
    def errors(self):
        return self.script(_ERRORS)

    def choose(self, **answers):
        """Answer the questions that the page shows. A column is given by its heading."""
        self.script(_SET, [[name.replace("_", "-"), text] for name, text in answers.items()])

    def paste(self, text):
        self.choose(pasted=text)

    def give_table(self, path):
        self.element("file").send_keys(str(path))
        self._settle(None, "columns-step", "table-error")

    def give_request(self, path):
        self.press("drop-request")
        self.element("request").send_keys(str(path))
        self._settle(None, "request-summary", "request-error")

    def confirm(self):
        """Ask for the report, and return why it was refused, or no text."""
        return self._settle("confirm", "report-step", "columns-error")

    def _settle(self, button, shown, error):
        """Press any button, wait until one element is shown or the other has an error, and return that error."""
        return self.script(_SETTLE, button, shown, error)

    def save(self, path):
        """Confirm the choices, accept any warnings, save the report at this path, and return it."""
        assert self.confirm() == ""
        self.press("accept", "save")
        assert self.errors == ""
        return self.downloaded(path)

    def downloaded(self, path):
        (saved,) = until(lambda: [each for each in self.downloads.glob("*.json") if each.stat().st_size])
        return load_report(shutil.move(saved, path))
