"""The real OHIF in Chromium, set up as docs/ohif.md says."""

import io

import numpy as np
import pydicom
import pytest
from pydicom import uid

from gmctf_node.settings import Settings
from tests.support.browser import WEBGL, chromium
from tests.support.instances import cine_mr
from tests.support.node import settings_for
from tests.support.ohif import Ohif, running_ohif

USERS = {"ada": "secret"}
FIRST_IMAGE = "cornerstone.cache.getImage(images[0])"


@pytest.fixture
def node(make_node):
    node = make_node(http={"users": USERS})
    node.http.auth = "ada", "secret"
    return node


@pytest.fixture
def ohif(node, tmp_path):
    with running_ohif(tmp_path, node.port) as url, chromium(WEBGL) as browser:
        browser.set_window_size(900, 600)  # it is drawn without a graphics card
        yield Ohif(browser, url)


def first_image(ohif):
    """Its transfer syntax on the wire, and its values."""
    values = ohif.in_viewport(f"Array.from({FIRST_IMAGE}.voxelManager.getScalarData())")
    return ohif.in_viewport(f"{FIRST_IMAGE}.transferSyntaxUID"), values


def test_list_open_play_and_save_a_report_then_a_quick_look_from_another_site(node, ohif, tmp_path):
    cine = cine_mr(1, 6, size=64)
    study = cine[0].StudyInstanceUID
    node.add(cine)
    node.pack()

    ohif.log_in(ohif.url, "ada", "secret")
    ohif.browser.get(ohif.url)
    ohif.click("tr", "Test, Patient")
    ohif.click("button", "Basic Viewer")
    assert ohif.wait_for_series() == 6
    assert first_image(ohif) == (uid.JPEGLSLossless, cine[0].pixel_array.ravel().tolist())

    ohif.click("[data-cy=cine-player-play-pause]")
    ohif.wait(lambda: ohif.in_viewport("viewport.getCurrentImageIdIndex()"), "the cine to move")
    ohif.click("[data-cy=cine-player-play-pause]")

    ohif.click("[data-cy=Length] button")
    ohif.draw_line()
    ohif.click("button", "Yes")
    ohif.click("[data-cy=trackedMeasurements-btn]")
    ohif.click("button", "Create SR")
    ohif.click("button", "Save")
    reports = f"/dicom-web/studies/{study}/instances?Modality=SR"
    (found,) = ohif.wait(lambda: (got := node.get(reports)).content and got.json(), "the report")
    file = node.get(found["00081190"]["Value"][0], "application/dicom").content
    assert "Length" in str(pydicom.dcmread(io.BytesIO(file)))

    http = {"users": USERS, "allowed_origins": [ohif.url]}
    node.server.reload(Settings.model_validate(settings_for(tmp_path, http=http)))
    settings = tmp_path / "ohif" / "app-config.js"
    settings.write_text(settings.read_text().replace('NODE = ""', f'NODE = "{node.url}"'))
    ohif.log_in(node.url, "ada", "secret")
    ohif.open("quick", study)
    assert ohif.wait_for_series() == 3
    assert node.url in ohif.in_viewport("images[0]")
    syntax, values = first_image(ohif)
    means = cine[0].pixel_array.reshape(32, 2, 32, 2).mean((1, 3)).ravel()
    assert (syntax, np.abs(values - means).mean() < 20) == (uid.JPEGLSNearLossless, True)
