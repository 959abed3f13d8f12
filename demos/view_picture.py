"""Take the picture of the page that the README shows. It needs Chromium and the test extra."""

import tempfile
from pathlib import Path

from demos import figure
from streamsmooth.cli.demo_sensors import sample_recording
from tests.support.browser import Page, chromium, served


def main():
    path = figure.picture_path(__doc__) or "docs/images/view.png"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tank.csv").write_text(sample_recording())
        with served("view", "tank.csv", "--rate-per", "h", cwd=folder) as view, chromium() as browser:
            page = Page(browser, view.address)
            page.wait_for("legend_current", "savgol")
            page.click("pin")
            page.type("spec", 'loess(181, robust=True, delay="center")')
            page.wait_for("command", "loess")
            height = page.element("rate_per").rect["y"] + 52
            size = {"width": 1200, "height": round(height), "deviceScaleFactor": 1, "mobile": False}
            browser.execute_cdp_cmd("Emulation.setScrollbarsHidden", {"hidden": True})
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
            page.settle()
            browser.save_screenshot(str(path))


if __name__ == "__main__":
    main()
