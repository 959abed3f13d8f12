"""Headless Chromium on the page of a `streamsmooth view` that the test has started."""

import contextlib
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from selenium import webdriver
from selenium.common import StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

from tests.support.brokers import wait_until

_MODEL = "const model = Bokeh.documents[0].get_model_by_name(arguments[0]);"
_VIEW = f"{_MODEL} const view = Bokeh.index.get_one(model);"
_QUIET = (
    "--disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"
)


@contextlib.contextmanager
def chromium():
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in ("--headless", "--disable-gpu", "--window-size=1280,1000", *_QUIET.split()):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


@contextlib.contextmanager
def served(*arguments, cwd=None):
    """Run a command that serves the page. Gives the process, with the page's `address`."""
    command = [sys.executable, "-m", "streamsmooth", *map(str, arguments), "--no-browser"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=cwd
    ) as process:
        try:
            process.address = process.stdout.readline().strip()
            assert process.address, process.stderr.read()
            yield process
        finally:
            process.kill()


class Page:
    """Widgets are found by their names, and then worked with the mouse and keyboard."""

    def __init__(self, browser, address):
        self.browser = browser
        browser.get(address)
        wait_until(lambda: browser.execute_script("return window.Bokeh?.documents[0]?.is_idle"), "the page")

    def settle(self):
        """Wait until the plots have been laid out and painted again."""
        for _ in range(10):
            self.browser.execute_async_script("requestAnimationFrame(() => setTimeout(arguments[0], 50))")

    def get(self, name, attribute):
        return self.browser.execute_script(f"{_MODEL} return model.{attribute}", name)

    def element(self, name, selector=None):
        host = self.browser.execute_script(f"{_VIEW} return view.el", name)
        return host if selector is None else host.shadow_root.find_element(By.CSS_SELECTOR, selector)

    def text(self, name):
        """As the browser shows it."""
        script = f"{_VIEW} return model.visible ? view.markup_el.textContent : ''"
        return self.browser.execute_script(script, name)

    def wait_for(self, name, part):
        return wait_until(
            lambda: part in (text := self.text(name)) and text, lambda: f"{part} in {self.text(name)!r}"
        )

    def type(self, name, text):
        self.element(name, "input").send_keys(Keys.CONTROL, "a", Keys.NULL, text, Keys.ENTER)

    def choose(self, name, option):
        Select(self.element(name, "select")).select_by_visible_text(option)

    def click(self, name):
        self.element(name, "button, input").click()

    def drawn(self, name):
        """The points of a curve, with NaN where it is broken."""
        script = f"{_MODEL} return [Array.from(model.data.x), Array.from(model.data.y)]"
        return np.array(self.browser.execute_script(script, name), dtype=float)

    def rows(self):
        """Read in one go, since a live list is painted anew every second."""
        script = (
            f"{_VIEW} return [...view.shadow_el.querySelectorAll('.slick-cell.l0')].map(c => c.textContent)"
        )
        return self.browser.execute_script(script, "table")

    def click_row(self, title):
        def clicked():
            with contextlib.suppress(StaleElementReferenceException):
                for cell in self.element("table").shadow_root.find_elements(
                    By.CSS_SELECTOR, ".slick-cell.l0"
                ):
                    if cell.get_attribute("textContent") == title:
                        cell.click()
                        return True
            return False

        wait_until(clicked, self.rows)

    def errors(self):
        return [entry["message"] for entry in self.browser.get_log("browser") if entry["level"] == "SEVERE"]
