"""An in-process archive behind a real HTTP server, and the messages of DICOMweb."""

import email
import io
import json
import socket
import ssl

import httpx
import numpy as np
from dicomweb_client import DICOMwebClient
from pydicom.uid import ExplicitVRLittleEndian

from gmctf_node.web.server import WebServer
from tests.support import archives
from tests.support.instances import encode
from transfer_syntax import file_header

MULTIPART_DICOM = 'multipart/related; type="application/dicom"'
UPLOAD_TYPE = f"{MULTIPART_DICOM}; boundary=frontier"
_TRUSTS_NOBODY = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # the default takes 50 ms to load


class WebNode:
    def __init__(self, archive, checks=None):
        self.archive = archive
        self.server = WebServer(archive.settings, archive, checks)
        self.server.start()
        self.port = self.server.port
        self.url = f"http://127.0.0.1:{self.port}"
        self.http = httpx.Client(
            base_url=self.url, verify=_TRUSTS_NOBODY, trust_env=False, timeout=120
        )
        self.client = DICOMwebClient(f"{self.url}/dicom-web")
        self.quick = DICOMwebClient(f"{self.url}/dicom-web-quick")
        self.previews = DICOMwebClient(f"{self.url}/dicom-web-preview")

    def get(self, path, accept="*/*", **params):
        return self.http.get(path, params=params or None, headers={"Accept": accept})

    def post(self, body, path="/dicom-web/studies", content_type=UPLOAD_TYPE, **headers):
        return self.http.post(path, content=body, headers={"Content-Type": content_type} | headers)

    def connect(self, start=b""):
        connection = socket.create_connection(("127.0.0.1", self.port), timeout=30)
        connection.sendall(start)
        return connection

    def add(self, datasets, syntax=ExplicitVRLittleEndian):
        return archives.store(self.archive, datasets, syntax)

    def pack(self):
        assert not self.archive.packer.pack_all().failures

    def file_of(self, dataset):
        session = self.archive.session(archives.TESTER)
        (held,) = session.select({"SOPInstanceUID": dataset.SOPInstanceUID})
        return self.archive.settings.data_dir / held.path

    def audit(self):
        lines = self.archive.settings.log.audit_file.read_text().splitlines()
        return [entry for entry in map(json.loads, lines) if entry["protocol"] == "http"]

    def close(self):
        self.http.close()
        self.server.stop(5)


def uids(dataset):
    return dataset.StudyInstanceUID, dataset.SeriesInstanceUID, dataset.SOPInstanceUID


def study_path(dataset):
    return f"/dicom-web/studies/{dataset.StudyInstanceUID}"


def instance_path(dataset):
    return "/dicom-web/studies/{}/series/{}/instances/{}".format(*uids(dataset))


def as_file(dataset, syntax=ExplicitVRLittleEndian):
    header = file_header(dataset.SOPClassUID, dataset.SOPInstanceUID, syntax)
    return header + encode(dataset, syntax)


def upload(*files):
    head = b"--frontier\r\nContent-Type: application/dicom\r\n\r\n"
    return b"".join(head + file + b"\r\n" for file in files) + b"--frontier--\r\n"


def parts_of(response):
    """Each part's Content-Type and bytes, as the standard library reads them."""
    assert response.status_code == 200, response.text
    head = f"Content-Type: {response.headers['content-type']}\r\n\r\n".encode()
    message = email.message_from_bytes(head + response.content)
    assert message.is_multipart()
    assert not message.defects
    return [(part["Content-Type"], part.get_payload(decode=True)) for part in message.get_payload()]


def layout_of(node, dataset):
    return node.get(f"/page/studies/{dataset.StudyInstanceUID}").json()


def loop_of(node, dataset, stack, number, query=""):
    response = node.get(f"/page/studies/{dataset.StudyInstanceUID}/{stack['key']}/{number}{query}")
    assert response.status_code == 200, response.text
    body, frames = io.BytesIO(response.content), []
    while length := body.read(4):
        frame = json.loads(body.read(int.from_bytes(length, "little")))
        values = body.read(np.prod(frame["shape"]) * np.dtype(frame["type"]).itemsize)
        frames.append(
            frame | {"values": np.frombuffer(values, frame["type"]).reshape(frame["shape"])}
        )
    return frames
