"""The report in a real browser, against the recordings of the same round."""

import os
import shutil

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

import airpool
from airpool import phy
from airpool.report import page, viewer
from airpool.report.modulation import receptions
from tests.support import ANALOG, DIGITAL, decibels, scenario

pytestmark = pytest.mark.slow

AWKWARD = "</script><img src=x>"
OFDM = phy.Ofdm()
PER_US = 1e-6 * OFDM.sample_rate_hz
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1200,1000"
)


@pytest.fixture(scope="module")
def browser():
    paths = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not all(paths):
        assert not os.environ.get("AIRPOOL_TEST_BROWSER"), "chromium or chromedriver is missing"
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = paths[0]
    for flag in FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(paths[1])) as driver:
        yield driver


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    keys = {"rounds": 1, "server.antennas": 2, "source.size": 4096, "sweep.link.snr_db": [7]}
    ran = scenario({"schemes": {AWKWARD: {"kind": "digital", "bits": 2}}}, ANALOG, keys)
    return airpool.run(ran, tmp_path_factory.mktemp("page") / "out", workers=1)


class Viewer:
    def __init__(self, browser, folder):
        self.browser = browser
        browser.get("about:blank")  # A reload would keep what the last test chose.
        browser.get((folder / "report.html").as_uri())
        self.plot = browser.find_element("id", "waveforms")
        self.wait(lambda: self.read("waveforms", "data"))

    def wait(self, condition):
        WebDriverWait(self.browser, 30, 0.05).until(lambda _: condition())

    def read(self, plot, what):
        return self.browser.execute_script(f"return document.getElementById('{plot}').{what}")

    def field(self, name):
        return self.browser.find_element("name", name)

    def choose(self, **texts):
        for name, text in texts.items():
            Select(self.field(name)).select_by_visible_text(str(text))

    def go_to(self, symbol):
        self.field("symbol").send_keys(Keys.CONTROL + "a" + Keys.NULL, str(symbol), Keys.TAB)

    @property
    def span(self):
        return np.array(self.read("waveforms", "layout.xaxis.range")) * PER_US

    def lane(self, row):
        """The times and samples of the sensor (0) or the server (1)."""
        i, q = self.read("waveforms", "data")[2 * row :][:2]
        return np.array(i["x"]) * PER_US, np.array(i["y"]) + 1j * np.array(q["y"])

    def points(self, plot):
        (dots,) = (each for each in self.read(plot, "data") if each["name"] == "picked symbol")
        return np.array(dots["x"]) + 1j * np.array(dots["y"])

    def title(self, plot):
        lines = self.browser.find_elements("css selector", f"#{plot} .gtitle .line")
        return " ".join(each.get_property("textContent") for each in lines)

    @property
    def chosen(self):
        names = "scheme", "sensor", "antenna", "part", "symbol"
        return [self.field(name).get_property("value") for name in names]

    def centre(self):
        self.browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", self.plot)

    def drag(self, left_px, right_px):
        before = np.ptp(self.span)
        self.centre()
        mouse = ActionChains(self.browser, 30).move_to_element_with_offset(self.plot, left_px, 90)
        mouse.click_and_hold().move_by_offset(right_px - left_px, 0).release().perform()
        self.wait(lambda: np.ptp(self.span) < before)


def recorded(results, name, channel=0, channels=1):
    (path,) = (results.folder / "iq").glob(f"*{name}.sigmf-data")
    return np.fromfile(path, "<c8").reshape(-1, channels)[:, channel]


def close(shown, exact, whole):
    np.testing.assert_allclose(shown, exact, atol=abs(whole).max() / 2**14)


def test_dragging_zooms_from_the_whole_round_to_the_recordings_own_samples(browser, results):
    shown = Viewer(browser, results.folder)
    shown.choose(scheme="air", sensor=5, antenna=1)
    sent, heard = recorded(results, "air-sensor-5"), recorded(results, "air-server", 1, 2)
    lead = int(results.traces["air"].arrays["window_lead"])
    assert shown.span[1] / PER_US / 1e3 == pytest.approx(results.table.latency_ms[1])
    times, whole = shown.lane(1)
    assert len(times) < len(heard) / 4
    close([whole.real.max(), whole.imag.min()], [heard.real.max(), heard.imag.min()], heard)
    shown.drag(300, 360)
    shown.drag(-20, 20)
    assert 4 <= np.ptp(shown.span) < 40
    for row, (samples, early) in enumerate([(sent, 0), (heard, lead)]):
        times, values = shown.lane(row)
        places = np.rint(times).astype(int)
        assert (np.diff(places) == 1).all()
        close(values, samples[places + early], samples)
    drawn = browser.find_elements("css selector", "#waveforms .point")
    assert len(drawn) >= 4 * (len(places) - 2)
    shown.field("whole").click()
    assert np.ptp(shown.span) > len(heard)
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def test_a_picked_symbol_is_framed_with_its_prefix_and_demodulated(browser, results):
    shown, trace = Viewer(browser, results.folder), results.traces["air"]
    assert Select(shown.field("scheme")).first_selected_option.text == AWKWARD
    shown.choose(scheme="air", sensor=11)
    shown.go_to(int(shown.field("symbol").get_property("value")) + 3)
    shown.field("previous").click()
    (start,) = (at + 2 * 288 for part, at, _ in trace.parts if part == "payload")
    assert shown.span == pytest.approx([start - 36, start + 288 + 36])
    shapes = shown.read("waveforms", "layout.shapes")
    prefixes = [[each["x0"], each["x1"]] for each in shapes if each["name"] == "prefix"]
    assert np.array(prefixes[1]) * PER_US == pytest.approx([start, start + 32])
    sent = recorded(results, "air-sensor-11")
    close(shown.points("sent"), OFDM.demodulate(sent[start : start + 288])[0], 4 * sent)
    close(shown.points("heard"), trace.arrays["grid"][2], 4 * trace.server_waveform())


def test_a_round_too_long_for_the_page_is_outlined_and_says_so(browser, tmp_path, monkeypatch):
    results = airpool.run(scenario(DIGITAL, {"rounds": 1}), workers=1)
    monkeypatch.setattr(viewer, "_MOST_SAMPLES", 2**14)
    monkeypatch.setattr(page, "save_all", lambda *_: None)
    monkeypatch.setattr(page, "_embedded", lambda *_: [])
    page.write_report(results, tmp_path)
    shown, heard = Viewer(browser, tmp_path), results.traces["qam"].server_waveform()[0]
    times, values = shown.lane(1)
    assert times.max() == pytest.approx(len(heard), abs=40)
    close(values.real[times > 9000].max(), heard.real[9000:].max(), heard)
    assert "only the outline of the sum" in browser.find_element("id", "limits").text
    shown.go_to(10**6)
    assert "is not in this page" in browser.find_element("id", "sent").text
    assert browser.get_log("browser") == []


def payload_start(results, scheme, symbol):
    return (
        next(at for part, at, _ in results.traces[scheme].parts if part == "payload") + 288 * symbol
    )


def test_after_going_back_the_controls_and_every_plot_agree(browser, results):
    shown = Viewer(browser, results.folder)
    assert shown.title("waveforms").startswith(f"{AWKWARD} at link.snr_db = 7")
    shown.choose(scheme="air", sensor=3)
    before = shown.lane(0)
    browser.get((results.folder / "run.json").as_uri())
    browser.back()
    shown.wait(lambda: shown.read("waveforms", "data"))
    assert shown.chosen[:2] == ["air", "3"]
    np.testing.assert_array_equal(shown.lane(0), before)
    for plot in ("waveforms", "sent", "heard", "evm", "spectrum", "spectrogram"):
        assert shown.title(plot).startswith("air at link.snr_db = 7"), plot


def test_plus_zooms_to_the_picked_symbol_and_the_keyboard_pans(browser, results):
    shown = Viewer(browser, results.folder)
    shown.choose(scheme="air")
    for _ in range(5):
        shown.field("in").click()
    start, before = payload_start(results, "air", 0), shown.span
    assert start <= before[0] < before[1] <= start + 288
    for target in (shown.field("in"), shown.plot):
        target.send_keys(Keys.ARROW_RIGHT, Keys.ARROW_RIGHT)
        assert shown.span == pytest.approx(before + np.ptp(before) / 2)
        target.send_keys(Keys.ARROW_LEFT, Keys.ARROW_LEFT)
        assert shown.span == pytest.approx(before)
    shown.plot.send_keys("-")
    assert np.ptp(shown.span) == pytest.approx(3 * np.ptp(before))


def test_sensor_antenna_and_symbol_stay_when_the_scheme_changes(browser, results):
    shown = Viewer(browser, results.folder)
    shown.choose(sensor=7, antenna=1)
    shown.go_to(5)
    shown.choose(scheme="air")
    assert shown.chosen == ["air", "7", "1", "payload", "5"]
    sent = recorded(results, "air-sensor-7")[payload_start(results, "air", 5) :][:288]
    close(shown.points("sent"), OFDM.demodulate(sent)[0], 16 * sent)


@pytest.mark.parametrize("down_px", [-125, 185])
def test_a_click_in_a_lane_away_from_the_curve_picks_that_symbol(browser, results, down_px):
    shown = Viewer(browser, results.folder)
    shown.choose(scheme="air")
    shown.centre()
    area = browser.find_element("css selector", "#waveforms .nsewdrag").rect
    along = (payload_start(results, "air", 9) + 144 - shown.span[0]) / np.ptp(shown.span)
    across = area["x"] + along * area["width"] - shown.plot.rect["x"] - shown.plot.size["width"] / 2
    ActionChains(browser).move_to_element_with_offset(shown.plot, across, down_px).click().perform()
    assert shown.chosen[3:] == ["payload", "9"]
    assert "payload symbol 9" in shown.title("heard")


def test_q_stays_hidden_through_a_zoom(browser, results):
    shown = Viewer(browser, results.folder)
    shown.centre()
    toggle = browser.find_elements("css selector", "#waveforms .legendtoggle")[1]
    ActionChains(browser).move_to_element(toggle).click().perform()

    def curves():
        return len(browser.find_elements("css selector", "#waveforms .scatterlayer .trace"))

    shown.wait(lambda: curves() == 2)
    shown.field("in").click()
    shown.drag(-20, 20)
    shown.choose(scheme="air")
    assert [each["visible"] for each in shown.read("waveforms", "data")] == [True, "legendonly"] * 2
    assert curves() == 2


def test_a_digital_symbol_is_shown_equalised_over_its_ideal_points(browser, results):
    shown = Viewer(browser, results.folder)
    shown.choose(sensor=4)
    shown.go_to(2)
    whole = next(each for each in receptions(results.traces[AWKWARD]) if each.sensor == 4)
    picked, title = whole.in_symbol(2), shown.title("heard")
    np.testing.assert_allclose(shown.points("heard"), picked.points, atol=2e-4)
    density, ideal, _ = shown.read("heard", "data")
    assert (len(density["x"]), len(ideal["x"])) == (len(whole.points), 2**whole.bits)
    assert f"equalised, EVM −{-decibels(picked.errors.mean()):.1f} dB {whole.coding}" in title
    assert f"{whole.failed} of {whole.blocks} block" in title
    shown.choose(part="pilots")
    assert "the sum of all sensors and the noise at antenna 0, not equalised" in shown.title(
        "heard"
    )
    assert browser.get_log("browser") == []


@pytest.fixture
def phone(browser):
    screen = {"width": 360, "height": 740, "deviceScaleFactor": 2, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": True})
    yield browser
    browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": False})
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def swipe(browser, right_px, down_px):
    """From the middle of the screen, in ten steps."""
    for step in range(11):
        finger = [{"x": 180 + right_px * step / 10, "y": 400 + down_px * step / 10}]
        event = {"type": "touchMove" if step else "touchStart", "touchPoints": finger}
        browser.execute_cdp_cmd("Input.dispatchTouchEvent", event)
    browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


@pytest.mark.parametrize("plot", ["waveforms", "heard"])
def test_on_a_phone_a_swipe_up_on_a_plot_scrolls_the_page(phone, results, plot):
    shown = Viewer(phone, results.folder)
    shown.read(plot, "scrollIntoView({block: 'center'})")
    top, before = phone.execute_script("return scrollY"), (shown.span.tolist(), shown.chosen)
    swipe(phone, 0, -150)
    shown.wait(lambda: phone.execute_script("return scrollY") > top + 100)
    assert (shown.span.tolist(), shown.chosen) == before


def test_on_a_phone_nothing_is_wider_than_the_screen_and_a_finger_or_buttons_zoom(phone, results):
    shown = Viewer(phone, results.folder)
    assert phone.execute_script("return document.documentElement.scrollWidth") == 360
    assert shown.plot.size["width"] > 300
    for title in phone.find_elements("css selector", ".gtitle"):
        assert title.rect["x"] + title.rect["width"] < 345
    shown.centre()
    whole = np.ptp(shown.span)
    swipe(phone, 100, 0)
    shown.wait(lambda: np.ptp(shown.span) < whole / 2)
    for _ in range(9):
        shown.field("in").send_keys(Keys.ENTER)
    assert np.ptp(shown.span) == pytest.approx(4)
