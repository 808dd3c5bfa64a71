"""The real OHIF viewer behind nginx, with the files of config/ohif. The benchmark uses it too."""

import base64
import hashlib
import os
import shutil
import subprocess
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

from selenium.webdriver import ActionChains
from selenium.webdriver.support.wait import WebDriverWait

from tests.support.environment import program, unavailable
from tests.support.ports import free_port, wait_until_listening

VERSION = "3.13.2"
_SHA512 = "WZdxmpmG7rqFgW9ZJLcbgr3XCtLi1KDNPoMaeY5PPe6j4G4fjEjjkycZM6C6Zk2F87BKxFfpq+jd5xXZB9E8EA=="
_CONFIG = Path(__file__).resolve().parents[2] / "config" / "ohif"
_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gmctf-node-tests"
_NGINX = """
daemon off; master_process off; pid nginx.pid; error_log nginx.log;
events {}
http {
    types { text/html html; text/css css; text/javascript js; application/wasm wasm;
            image/svg+xml svg; }
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    include site.conf;
}
"""


def built_viewer():
    """Fetched by npm once, and kept outside the tree."""
    folder = _CACHE / f"ohif-{VERSION}"
    if folder.is_dir():
        return folder
    _CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=_CACHE) as scratch:
        command = [program("npm"), "pack", "--silent", "--ignore-scripts", f"@ohif/app@{VERSION}"]
        fetched = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
        if fetched.returncode:
            unavailable(f"npm cannot fetch @ohif/app {VERSION}")
        (package,) = Path(scratch).glob("*.tgz")
        assert hashlib.sha512(package.read_bytes()).digest() == base64.b64decode(_SHA512)
        with tarfile.open(package) as tar:
            tar.extractall(scratch, filter="data")
        if not folder.is_dir():  # another process may have been quicker
            Path(scratch, "package", "dist").rename(folder)
    return folder


@contextmanager
def running_ohif(folder, dicomweb_port):
    """Yields the address of a site that has OHIF, and DICOMweb from `dicomweb_port`."""
    root, port = folder / "ohif", free_port()
    root.mkdir(parents=True)
    for file in built_viewer().iterdir():
        if file.name != "app-config.js":
            (root / file.name).symlink_to(file)
    shutil.copy(_CONFIG / "app-config.js", root)
    site = (_CONFIG / "nginx.conf").read_text()
    for shipped, here in (
        (":8112", f":{dicomweb_port}"),
        (":3000", f":{port}"),
        ("/srv/ohif", root),
    ):
        site = site.replace(f"{shipped};", f"{here};")
    (folder / "site.conf").write_text(site)
    (folder / "nginx.conf").write_text(_NGINX)
    command = [program("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "nginx.log"]
    with subprocess.Popen(command) as process:
        try:
            wait_until_listening(port, process)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


_NO_TOUR = """
localStorage.shownTours = '["basicViewerTour"]';
sessionStorage.investigationalUseDialog = "hidden";
"""
_VIEWPORT = """
const isUp = document.querySelector("[data-cy=viewport-pane]");
const id = isUp && services.viewportGridService.getActiveViewportId();
const viewport = id && services.cornerstoneViewportService.getCornerstoneViewport(id);
const images = viewport?.getImageIds?.() ?? [];
"""


class Ohif:
    """OHIF in a browser, as a user works it."""

    def __init__(self, browser, url):
        self.browser, self.url = browser, url
        browser.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", {"source": _NO_TOUR})

    def log_in(self, site, name, password):
        """As if they had been typed into the browser's dialog."""
        self.browser.get(f"{site}/dicom-web/".replace("//", f"//{name}:{password}@"))

    def open(self, source, study_uid):
        self.browser.get(f"{self.url}/viewer/{source}?StudyInstanceUIDs={study_uid}")

    def click(self, selector, text=""):
        """Finds and clicks in one step, since OHIF replaces its elements at any time."""
        script = """const found = [...document.querySelectorAll(arguments[0])]
            .find((each) => each.checkVisibility() && each.innerText.includes(arguments[1]));
            found?.click();
            return Boolean(found);"""
        self.wait(lambda: self.browser.execute_script(script, selector, text), selector + text)

    def draw_line(self):
        line = ActionChains(self.browser, duration=50)
        pane = self.browser.find_element("css selector", "[data-cy=viewport-pane]")
        line.move_to_element(pane).click().pause(0.3)
        line.move_by_offset(60, 40).click().perform()

    def in_viewport(self, expression):
        """Evaluates JavaScript that may use the active `viewport` and its `images`."""
        return self.browser.execute_script(f"{_VIEWPORT} return {expression}")

    def wait_for_series(self):
        """Until every frame is decoded. Returns how many there are."""
        whole = "images.every((id) => cornerstone.cache.isLoaded(id)) && images.length"
        return self.wait(lambda: self.in_viewport(whole), "OHIF to load the series")

    def wait(self, condition, what):
        """Asks seldom, since each question holds OHIF up."""
        return WebDriverWait(self.browser, 120, 0.2).until(lambda _: condition(), what)
