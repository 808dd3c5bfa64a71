"""Short ways to fetch a study and to look at what came."""

from gmctf_node.dimse.client import Address
from gmctf_node.layered.request import Layer
from gmctf_node.progress import unwatched
from gmctf_node.remote.fetch import study
from gmctf_node.remote.server import Server
from tests.support.archives import files_in
from tests.support.dcmtk import data_set_bytes
from tests.support.instances import cine_mr

STUDY = "1.2.3"
QUICK, PREVIEW, LOSSLESS = Layer.QUICK, Layer.PREVIEW, Layer.LOSSLESS


def cine(slices=2, size=64, **attributes):
    return cine_mr(slices, size=size, **{"StudyInstanceUID": STUDY} | attributes)


def fetch(port, out, layer=LOSSLESS, *, called="GMCTF", uid=STUDY, progress=unwatched, **server):
    address = Address(called, "127.0.0.1", port)
    return study.fetch(Server(address, **server), uid, out, layer, progress)


def contents(folder):
    """The data sets of the files in a folder, by name without the suffix."""
    return {path.stem: data_set_bytes(path) for path in folder.glob("*")}


def stored_packs(node):
    return [path.read_bytes() for path in files_in(node.archive, "packs")]


def partial_packs(out):
    return sorted(out.glob(".gmctf-fetch/*/*.pack"))
