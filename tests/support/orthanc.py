"""Debian's Orthanc on free ports, as a PACS for tests and as the peer in benchmarks."""

import json
import os
import shutil
import subprocess
import urllib.request
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support.dcmtk import ENVIRONMENT
from tests.support.ports import free_port, wait_until_listening

DEFAULTS = {
    "DicomAet": "ORTHANC",
    "RemoteAccessAllowed": False,
    "AuthenticationEnabled": False,
    "SyncStorageArea": True,
    "MaximumPduLength": 131072,
    "DicomAlwaysAllowFind": True,
    "DicomAlwaysAllowGet": True,
    "DicomAlwaysAllowMove": True,
}
JPEG_LS_AT_REST = {"IngestTranscoding": "1.2.840.10008.1.2.4.80"}
DICOMWEB = {"Plugins": ["/usr/share/orthanc/plugins/libOrthancDicomWeb.so"], "KeepAlive": True}
_WITHOUT_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass(frozen=True)
class Orthanc:
    ae_title: str
    dicom_port: int
    http_port: int
    data_dir: Path
    process: subprocess.Popen

    def rest(self, method, path, body=None):
        """Call the REST API. Bytes are sent as they are, anything else as JSON."""
        if body is not None and not isinstance(body, bytes):
            body = json.dumps(body).encode()
        url = f"http://127.0.0.1:{self.http_port}{path}"
        headers = {"Content-Type": "application/octet-stream"}
        request = urllib.request.Request(url, body, headers, method=method)
        with _WITHOUT_PROXY.open(request, timeout=120) as response:
            is_json = response.headers.get_content_type() == "application/json"
            return json.load(response) if is_json else response.read()

    def add_modality(self, name, ae_title, port):
        self.rest("PUT", f"/modalities/{name}", [ae_title, "127.0.0.1", port])


@contextmanager
def running_orthanc(folder, **configuration):
    """Run Orthanc with its files and log in `folder`. Keywords are Orthanc's own settings."""
    program = shutil.which("Orthanc", path=f"/usr/sbin{os.pathsep}{os.environ.get('PATH', '')}")
    if program is None:
        raise FileNotFoundError("Orthanc is not installed")
    folder = Path(folder).resolve()
    data_dir = folder / "orthanc-data"
    data_dir.mkdir(parents=True, exist_ok=True)
    places = {"StorageDirectory": str(data_dir), "IndexDirectory": str(data_dir)}
    ports = {"DicomPort": free_port(), "HttpPort": free_port()}
    settings = {**DEFAULTS, **places, **ports, **configuration}
    (folder / "orthanc.json").write_text(json.dumps(settings))
    command = [program, f"--logfile={folder / 'orthanc.log'}", str(folder / "orthanc.json")]
    with subprocess.Popen(command, env=ENVIRONMENT) as process:
        try:
            wait_until_listening(settings["HttpPort"], process)  # opened after the DICOM port
            yield Orthanc(
                settings["DicomAet"], settings["DicomPort"], settings["HttpPort"], data_dir, process
            )
        finally:
            process.terminate()
