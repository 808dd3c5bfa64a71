"""The page in Chromium."""

import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys

from gmctf_node.archive.reading.pixels import Pixels
from tests.support.archives import flip_bit
from tests.support.browser import chromium
from tests.support.environment import wait_for
from tests.support.instances import cine_mr, report, static_stack
from tests.support.web_node import as_file, study_path

PREVIEW, QUICK = "Preview, not for diagnosis", "Quick look, not for diagnosis"


class Page:
    def __init__(self, browser):
        self.browser, self.run = browser, browser.execute_script

    def __getitem__(self, name):
        return self.browser.find_element("id", name)

    def text(self, name):
        text = self.run("return document.getElementById(arguments[0]).innerText", name)
        return text.replace("\u2068", "").replace("\u2069", "")

    def shows(self, name, text):
        wait_for(lambda: text in self.text(name), f"{text!r} in #{name}", 30)

    def open(self, name):
        self.shows("study-list", name)
        rows = "[...document.querySelectorAll('.study')]"  # in one step: a search replaces them
        self.run(f"{rows}.find((row) => row.innerText.includes(arguments[0])).click()", name)

    def press(self, *keys):
        ActionChains(self.browser).send_keys(*keys).perform()

    def grey(self):
        script = "return [...arguments[0].getContext('2d').getImageData(0, 0, 32, 32).data]"
        return np.reshape(self.run(script, self["screen"]), (32, 32, 4))[..., 0]

    def assert_draws(self, values):
        width, level = (float(self[name].get_property("value")) for name in ("width", "level"))
        expected = np.clip((values - (level - 0.5)) / (width - 1) + 0.5, 0, 1) * 255
        assert np.ptp(expected) > 100
        assert np.abs(self.grey() - expected).max() <= 0.51


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def page(browser, node):
    browser.get_log("browser")
    yield Page(browser)
    browser.get("about:blank")


def test_an_empty_archive_says_what_to_do_and_loads_cleanly(page, node):
    page.browser.get(node.url)
    page.shows("message", "Send images to the AE title GMCTF")
    page.shows("study-note", "No studies yet")
    assert page.text("health") == "Running"
    loaded = page.run("return performance.getEntriesByType('resource').map(each => each.name)")
    assert {url.startswith(node.url) for url in loaded} == {True}
    assert page.browser.get_log("browser") == []


def test_a_cine_starts_on_the_quick_look_and_switches_to_lossless(page, node, monkeypatch):
    cine = cine_mr(3, 6)
    node.add(cine)
    node.pack()
    released, decoded = threading.Event(), Pixels.decoded
    monkeypatch.setattr(Pixels, "decoded", lambda *given: released.wait(60) and decoded(*given))
    page.browser.get(node.url)
    page.open("Test, Patient")
    assert page.text("ratio") == f"{node.archive.status().ratio:.1f}× smaller"  # noqa: RUF001
    page.shows("quality", QUICK)
    page.shows("frame-facts", "16 × 16")  # noqa: RUF001
    page.shows("phase-value", "5 / 6")
    released.set()
    page.shows("quality", "Lossless")
    page.shows("phase-value", "4 / 6")
    page["play"].click()
    page["phase"].send_keys(Keys.HOME, Keys.RIGHT)
    assert (page["play"].accessible_name, page.text("slice-value")) == ("Play", "2 / 3")
    page.assert_draws(cine[7].pixel_array)
    page["preview-only"].click()
    page.shows("quality", PREVIEW)
    assert page.text("phase-value") == "1 / 6"
    assert page.browser.get_log("browser") == []


def test_all_of_it_works_by_keyboard_and_has_labels(page, node):
    cine = cine_mr(3, 4, PatientName="Heart^Ann", PatientID="H")
    node.add([*cine, report()])
    page.browser.get(node.url)
    page.shows("study-list", "Test, Patient")
    assert (page.text("backlog"), page.text("held")) == ("13", "2")
    page.press("/", "ann")
    wait_for(lambda: "Test" not in page.text("study-list"), "the search")
    page.press(Keys.DOWN, Keys.ENTER)
    page.shows("quality", "Lossless")
    names = []
    for _ in range(11):
        page.press(Keys.TAB)
        names.append(page.browser.switch_to.active_element.accessible_name)
    assert "slice 2" in names.pop(3)
    assert ",".join(names) == (
        "Copy UID,Download ZIP,Series,Pause,Phase,Slice,Window,Level,Stay on preview,Reset window"
    )
    page["play"].send_keys(Keys.ENTER)
    page["phase"].send_keys(Keys.HOME)
    page["screen"].send_keys(Keys.LEFT, Keys.DOWN)
    page.shows("slice-value", "3 / 3")
    page.assert_draws(cine[-1].pixel_array)
    page.press(Keys.SPACE)
    assert page["play"].accessible_name == "Pause"


def test_a_static_stack_with_window_and_level(page, node):
    stack = static_stack(3, WindowCenter=-600, WindowWidth=500)
    node.add(stack)
    page.browser.get(node.url)
    page.open("Test, Patient")
    page.shows("quality", "Lossless")
    assert not page["play"].is_enabled()
    drag = ActionChains(page.browser, duration=0)
    drag.drag_and_drop_by_offset(page["screen"], 60, -30).perform()
    assert (page.text("width-value"), page.text("level-value")) == ("600", "-650")
    page.assert_draws(stack[1].pixel_array - 1024.0)
    page["reset"].click()
    page["slice"].send_keys(Keys.HOME)
    page.shows("slice-value", "1 / 3")
    assert (page.text("width-value"), page.text("level-value")) == ("500", "-600")
    page.assert_draws(stack[0].pixel_array - 1024.0)


def test_dicom_text_stays_text_and_within_a_narrow_window(page, node):
    markup = "<img src=x onerror=alert(1)><b>" + "W" * 30
    fields = ("PatientName", "PatientID", "StudyDescription", "SeriesDescription")
    node.add(cine_mr(1, 2, **dict.fromkeys(fields, markup)))
    narrow = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", narrow)
    page.browser.get(node.url)
    page.open(markup)
    page.shows("stack", markup)
    overflow = page.run("const e = document.documentElement; return e.scrollWidth - e.clientWidth")
    page.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert (page.text("patient"), overflow) == (markup, 0)
    assert not page.browser.find_elements("css selector", "main img, main b")


def test_damage_is_listed_and_never_leaves_another_patients_image(page, node):
    sound, damaged = cine_mr(1, 2), cine_mr(1, 2, PatientName="Broken", PatientID="B")
    node.add(sound + damaged)
    node.pack()
    flip_bit(node.file_of(damaged[0]), -100)
    node.get(study_path(damaged[0]))
    page.browser.get(node.url)
    page.open("Test, Patient")
    page.shows("quality", "Lossless")
    assert page.text("health") == "Needs attention"
    page.shows("problems", "2 instances")
    page["problems"].find_element("tag name", "button").click()
    wait_for(lambda: "Test" not in page.text("study-list"), "the search")
    page.open("Broken")
    page.shows("message", "A stored file is damaged")
    assert (page["screen"].is_displayed(), page.text("quality")) == (False, "")


def test_the_page_works_behind_a_password(page, make_node):
    node = make_node(http={"users": {"ada": "secret"}})
    node.add(cine_mr(1, 2))
    page.browser.get(node.url.replace("//", "//ada:secret@"))
    page.open("Test, Patient")
    page.shows("quality", "Lossless")


def test_a_study_has_an_address_a_uid_to_copy_and_a_download(page, node, tmp_path):
    cine, other = cine_mr(1, 2), cine_mr(1, 2, PatientName="Other", PatientID="O")
    study = cine[0].StudyInstanceUID
    node.add(cine + other)
    page.browser.get(f"{node.url}/#study={study}")
    page.shows("quality", "Lossless")
    page.open("Other")
    assert f"#study={other[0].StudyInstanceUID}" in page.browser.current_url
    page.browser.back()
    page.shows("patient", "Test, Patient")
    page.shows("quality", "Lossless")
    downloads = {"behavior": "allow", "downloadPath": str(tmp_path)}
    page.browser.execute_cdp_cmd("Browser.setDownloadBehavior", downloads)
    page["download"].click()
    wait_for((tmp_path / f"{study}.zip").exists, "the download")
    with zipfile.ZipFile(tmp_path / f"{study}.zip") as archive:
        assert len(archive.namelist()) == 2
    page["copy-uid"].click()
    page["search"].send_keys(Keys.CONTROL, "v")
    assert page["search"].get_property("value") == study
    page.browser.get(f"{node.url}/#study=*")
    page.shows("message", "No such study")
    assert not page["patient"].is_displayed()


def test_an_address_never_picks_one_of_two_patients_by_chance(page, node):
    first = cine_mr(1, 2)
    study = {"StudyInstanceUID": first[0].StudyInstanceUID}
    node.add(first + cine_mr(1, 2, PatientName="Other", PatientID="O", **study))
    page.browser.get(f"{node.url}/#study={first[0].StudyInstanceUID}")
    page.shows("message", "Choose the patient")
    wait_for(lambda: page["search"].get_property("value"), "the search")
    page.open("Other")
    page.browser.refresh()
    page.shows("patient", "Other")


def test_a_user_with_the_previews_right_stays_on_the_preview(page, make_node):
    node = make_node(http={"users": {"ada": {"password": "secret", "rights": ["previews"]}}})
    node.add(cine_mr(1, 4))
    node.pack()
    page.browser.get(node.url.replace("//", "//ada:secret@"))
    page.open("Test, Patient")
    page.shows("quality", PREVIEW)
    assert (page["download"].is_displayed(), page["preview-only"].is_enabled()) == (False, False)


class _Blank(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(b"<p>Another site")

    def log_message(self, *_):
        pass


_FROM_ANOTHER_SITE = """
const [node, picture, file] = arguments;
const post = {method: "POST", body: new Blob([new Uint8Array(file)], {type: "application/dicom"})};
const works = (promise) => promise.then(() => true, () => false);
const frame = Object.assign(document.createElement("iframe"), {src: node});
return Promise.all([
  works(fetch(`${node}/dicom-web/studies`)),
  works(fetch(`${node}/dicom-web/studies`, post)),
  works(fetch(`${node}/dicom-web/studies`, {...post, mode: "no-cors"})),
  works(Object.assign(new Image(), {src: node + picture}).decode()),
  new Promise((done) => { frame.onload = () => done(false); document.body.append(frame); }),
]);
"""


def test_another_site_in_the_same_browser_gets_nowhere(page, node):
    (image,) = cine_mr(1, 1)
    node.add([image])
    picture = f"{study_path(image)}/thumbnail"
    with ThreadingHTTPServer(("127.0.0.1", 0), _Blank) as other:
        threading.Thread(target=other.serve_forever, args=[0.01], daemon=True).start()
        page.browser.get(f"http://127.0.0.1:{other.server_port}")
        other.shutdown()
    assert not any(page.run(_FROM_ANOTHER_SITE, node.url, picture, list(as_file(report()))))
    page.browser.switch_to.frame(0)
    assert not page.browser.find_elements("id", "search")
    page.browser.switch_to.default_content()
    assert not node.archive.settings.log.audit_file.read_text().count('"http"')
    page.browser.get(f"http://rebound.test:{node.port}/")
    assert "http.host_names" in page.browser.page_source
