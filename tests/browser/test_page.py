"""The page in headless Chromium, served by the real command."""

import http.client
import json
import shlex
import signal
import subprocess
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import psutil
import pytest
from selenium.webdriver import ActionChains

from tests.support.brokers import Mosquitto, wait_until
from tests.support.browser import Page, chromium, served
from tests.support.gateways import streamsmooth

MARKUP = '<img src=x onerror="document.title=1">$$\\frac{a}{b}$$'


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("view")
    assert streamsmooth("demo", "--save", folder / "tank.csv").returncode == 0
    with served("view", folder / "tank.csv") as process:
        process.recording = pd.read_csv(folder / "tank.csv")
        yield process


@pytest.fixture
def page(browser, tank):
    browser.get("about:blank")
    browser.get_log("browser")
    page = Page(browser, tank.address)
    page.wait_for("legend_current", "savgol(31")
    yield page
    assert page.errors() == []


def unbroken(points):
    return points[:, np.isfinite(points[0])]


def test_the_command_on_the_page_gives_the_numbers_that_were_drawn(page, tank, tmp_path):
    page.choose("method", "loess")
    page.wait_for("legend_current", "loess(31")
    page.type("window", "8min")
    page.wait_for("legend_current", '"8min"')
    page.type("delay", "2min")
    page.wait_for("legend_current", '"2min"')
    page.click("robust")
    page.wait_for("command", "robust=True")
    page.choose("rate_per", "Rate per hour")
    command = shlex.split(page.wait_for("command", "--rate-per h"))
    assert page.get("rate_plot", "left[0].axis_label.text") == "rate (cm/h)"
    assert command[0] == "streamsmooth"
    assert streamsmooth(*command[1:], "--to", tmp_path / "out.csv").returncode == 0
    result = pd.read_csv(tmp_path / "out.csv")
    result["time"] = (
        pd.to_datetime(result.time, format="ISO8601") - pd.Timestamp(0, tz="UTC")
    ) / pd.Timedelta("1ms")
    for curve, column in zip(("value", "rate"), result.columns[1:], strict=True):
        expected = result[["time", column]].dropna().to_numpy().T
        np.testing.assert_allclose(unbroken(page.drawn(curve)), expected, rtol=1e-9, atol=1e-12)
    assert page.drawn("raw")[1] == pytest.approx(tank.recording.iloc[:, 1].to_numpy())
    assert np.isnan(page.drawn("value")[0]).sum() == 1  # the outage


def test_a_pinned_filter_stays_while_the_controls_move(page):
    before, figures = page.drawn("value"), page.text("noise_gain_0")
    page.click("pin")
    page.wait_for("legend_pinned", "savgol(31")
    page.choose("degree", "1")
    page.wait_for("legend_current", "degree=1")
    ActionChains(page.browser).drag_and_drop_by_offset(
        page.element("window_slider", ".noUi-handle"), 25, 0
    ).perform()
    wait_until(lambda: "savgol(31" not in page.text("legend_current"))
    np.testing.assert_array_equal(page.drawn("pinned_value"), before)
    assert page.text("noise_gain_1") == figures
    assert float(page.text("noise_gain_0")) < 31**-0.5
    assert page.text("overshoot_0") == "0.0%"
    page.click("pin")
    wait_until(lambda: not page.drawn("pinned_value").size)


@pytest.mark.parametrize(
    ("widget", "text", "message"),
    [("window", "soon", "window"), ("delay", "500", "delay"), ("spec", MARKUP, "cannot read the filter")],
)
def test_a_bad_setting_is_a_message_and_the_curve_stays(page, widget, text, message):
    before = page.drawn("value")
    page.type(widget, text)
    page.wait_for("problem", message)
    np.testing.assert_array_equal(page.drawn("value"), before)
    page.type("spec", "moving(3)")
    page.wait_for("legend_current", "moving(3")
    assert page.text("problem") == ""


def test_tune_sets_the_controls(page):
    page.click("tune_rate")
    assert float(
        page.wait_for("tuning", "The noise is").split("noise is ")[1].split(",")[0]
    ) == pytest.approx(0.8, 0.1)
    assert page.wait_for("legend_current", page.get("spec", "value"))
    assert page.get("spec", "value") != 'savgol(31, delay="center", deriv=(0, 1))'


def test_zooming_one_plot_zooms_both(page):
    everything = page.drawn("raw").shape[1]
    drag = ActionChains(page.browser).click_and_hold(page.element("value_plot"))
    drag.move_by_offset(30, 0).move_by_offset(30, 0).release().perform()
    wait_until(lambda: page.drawn("raw").shape[1] < everything / 5)
    assert page.get("rate_plot", "x_range.start") == pytest.approx(page.drawn("raw")[0, 0], abs=15_000)
    page.click("show_all")
    wait_until(lambda: page.drawn("raw").shape[1] == everything)
    assert page.get("rate_plot", "x_range.start") == page.drawn("raw")[0, 0]


def test_a_narrow_window_needs_no_sideways_scrolling(page):
    browser, phone = page.browser, {"width": 380, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        wait_until(lambda: 300 < page.element("value_plot").size["width"] < 380)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 380
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_the_time_axes_line_up_whatever_the_labels(page):
    page.type("spec", "savgol(2001, 1)")  # rates so small that their labels are long
    page.wait_for("legend_current", "2001")
    script = "return Bokeh.index.get_one(Bokeh.documents[0].get_model_by_name(arguments[0])).frame.bbox.left"
    page.settle()
    value, rate = (page.browser.execute_script(script, plot) for plot in ("value_plot", "rate_plot"))
    assert value == rate > 72


def test_nothing_comes_from_another_host(page, tank):
    loaded = page.browser.execute_script("return performance.getEntriesByType('resource').map(r => r.name)")
    assert len(loaded) >= 3
    assert all(name.startswith(tank.address) for name in loaded)
    listening = [
        each.laddr.ip for each in psutil.Process(tank.pid).net_connections() if each.status == "LISTEN"
    ]
    assert listening == ["127.0.0.1"]


@pytest.mark.parametrize("path", ["/", "/ws", "/autoload.js", "/static/js/bokeh.min.js"])
def test_foreign_hosts_and_origins_are_refused(tank, path):
    own = urlsplit(tank.address).netloc

    def status(**headers):
        connection = http.client.HTTPConnection(own)
        connection.request(
            "GET", path, headers={name.replace("_", "-"): text for name, text in headers.items()}
        )
        with connection.getresponse() as response:
            connection.close()
            return response.status

    assert status(Origin=f"http://{own}") != 403
    assert status(Host="localhost:8000") != 403
    for headers in (
        {"Host": "elsewhere.example"},
        {"Host": "localhost.elsewhere.example"},
        {"Origin": "http://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "cross-site", "Sec_Fetch_Mode": "no-cors"},
    ):
        assert status(**headers) == 403, headers


def test_a_broker_is_only_listened_to_and_its_names_stay_text(browser, tmp_path):
    users = tmp_path / "users"
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "ann", "s3cret"], check=True)
    with Mosquitto(tmp_path, f"password_file {users}", "log_type all", anonymous=False) as broker:

        def publish(topic, *messages):
            login = ["-h", broker.host, "-p", str(broker.port), "-u", "ann", "-P", "s3cret", "-i", "sensor"]
            lines = "\n".join(map(json.dumps, messages))
            subprocess.run(
                ["mosquitto_pub", *login, "-q", "1", "-t", topic, "-l"], input=lines, text=True, check=True
            )

        with served(
            "view", broker.url("#").replace("://", "://ann:s3cret@"), "--filter", "moving(2)"
        ) as view:
            page = Page(browser, view.address)
            page.wait_for("heading", "Waiting")
            wait_until(lambda: "SUBACK" in broker.log())
            publish("hall", *({"time": 1.8e9 + t, "temp": 2 * t} for t in range(4)))
            wait_until(lambda: page.drawn("value")[1].tolist() == [0, 1, 3, 5])
            wait_until(page.rows)
            publish("hall", {"time": 1.8e9 + 4, "temp": 123.5})
            cell = "return arguments[0].shadowRoot.querySelector('.slick-cell.l1').textContent"
            wait_until(lambda: browser.execute_script(cell, page.element("table")) == "123.5", timeout=40)
            publish("x/<b>bold</b>", {MARKUP: 7, "other": 1})
            publish("door", "open")
            page.wait_for("notices", "door")
            title = f"x/<b>bold</b> \N{MIDDLE DOT} {MARKUP}"
            page.click_row(title)
            assert page.wait_for("heading", "bold") == title
            assert page.drawn("raw")[1].tolist() == [7]
            assert MARKUP in shlex.split(page.text("command"), comments=True)
            assert browser.title.startswith("streamsmooth: mqtt://127.0.0.1")
            everything = browser.execute_script("return JSON.stringify(Bokeh.documents[0].to_json())")
            assert "s3cret" not in everything + browser.page_source
            view.send_signal(signal.SIGINT)
            assert view.wait() == 0
            assert "Traceback" not in view.stderr.read()
        log = broker.log().splitlines()
    assert all(" from sensor " in line for line in log if "Received PUBLISH" in line)
    assert all(", c1," in line for line in log if "New client connected" in line)  # clean sessions
    assert not any("Will message specified" in line for line in log)


@pytest.fixture
def rooms(tmp_path):
    rows = [f"{t},zigbee2mqtt/{room},{t}\n" for t in range(40) for room in ("attic", "cellar")]
    (tmp_path / "rooms.csv").write_text("time,room,temp\n" + "".join(rows))
    return "view", tmp_path / "rooms.csv", "--key", "room"


def test_bokehs_threads_leave_the_event_loop_alone(browser, rooms, monkeypatch):
    monkeypatch.setenv("PYTHONASYNCIODEBUG", "1")  # which makes a call from another thread an error
    with served(*rooms) as view:
        page = Page(browser, view.address)
        page.wait_for("heading", "attic")
        page.type("search", "cellar")
        wait_until(lambda: len(page.rows()) == 1)
        page.click_row(page.rows()[0])
        page.wait_for("heading", "cellar")
        view.send_signal(signal.SIGTERM)
        assert view.wait() == 0
        assert "Error" not in view.stderr.read()


def test_a_topic_and_its_field_fit_in_the_list(browser, rooms):
    with served(*rooms) as view:
        page = Page(browser, view.address)
        wait_until(page.rows)
        page.settle()
        cell = page.element("table", ".slick-cell.l0")
        assert cell.get_property("scrollWidth") <= cell.get_property("clientWidth")


def test_the_demo_shows_its_sensors(browser):
    with served("demo", "--web") as demo:
        page = Page(browser, demo.address)
        wait_until(lambda: len(page.rows()) == 2 and page.drawn("value").shape[1] > 60)
        assert np.nanmean(page.drawn("value")[1]) == pytest.approx(180, abs=8)
        assert page.get("value_plot", "left[0].axis_label.text") == "temp (°C)"
        demo.send_signal(signal.SIGTERM)
        assert demo.wait() == 0
        assert "Traceback" not in demo.stderr.read()
