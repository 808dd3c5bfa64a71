"""The files that come with pydicom, through store, pack, find and retrieve."""

from collections import Counter, defaultdict
from pathlib import Path

import pydicom
import pytest
from pydicom.filereader import read_dataset

from gmctf_node.dimse.client import Address, Proposal, connect
from gmctf_node.dimse.errors import StatusError
from tests.support.dicom_peers import EXPLICIT, FIND, GET, IMPLICIT
from transfer_syntax.dataset.comparison import differences

# Only what lies on disk: pydicom's own functions would download the rest.
SAMPLES = Path(pydicom.__file__).parent / "data"
NO_CONTEXT = 0x0122
MISLABELLED = {pydicom.dcmread(SAMPLES / "test_files/SC_rgb_jpeg.dcm").SOPInstanceUID}
WITHOUT_UIDS = """
    chrSQEncoding chrSQEncoding1 empty_charset_LEI JPEGLSNearLossless_08 JPEGLSNearLossless_16
    meta_missing_tsyntax nested_priv_SQ no_meta_group_length priv_SQ SC_rgb_jls_lossy_line
    SC_rgb_jls_lossy_sample UN_sequence
"""
REFUSED = {
    **dict.fromkeys(WITHOUT_UIDS.split(), 0xA900),
    **dict.fromkeys(["MR_truncated", "rtplan_truncated", "no_meta"], 0xC000),
    "DICOMDIR-empty": NO_CONTEXT,
}


def read_sample(path):
    """SOP class, instance, syntax and data set bytes, as a sender would put them on the wire."""
    dataset = pydicom.dcmread(path, force=True, stop_before_pixels=True)
    with path.open("rb") as file:
        if file.read(132)[128:] != b"DICM":
            file.seek(0)
        read_dataset(file, False, True, stop_when=lambda tag, *_: tag.group != 2)
        data = file.read()
    meta = dataset.file_meta
    implicit, little = dataset.original_encoding
    guessed = IMPLICIT if implicit else EXPLICIT if little else pydicom.uid.ExplicitVRBigEndian
    return (
        dataset.get("SOPClassUID") or meta.get("MediaStorageSOPClassUID") or "1.2.3",
        dataset.get("SOPInstanceUID") or meta.get("MediaStorageSOPInstanceUID") or "1.2.3.4",
        meta.get("TransferSyntaxUID") or guessed,
        data,
    )


def rounds():
    """Many samples share a UID. Within one round none does."""
    paths = sorted({*SAMPLES.rglob("*.dcm"), *SAMPLES.glob("test_files/dicomdirtests/[0-9]*/*/*")})
    seen, dealt = Counter(), defaultdict(dict)
    for path in paths:
        sample = read_sample(path)
        dealt[seen[sample[1]]][path] = sample
        seen[sample[1]] += 1
    return dealt.values()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_sample_returns_unchanged_or_is_refused_with_its_cause(start_node, caplog):
    returned, refused = 0, {}
    for number, samples in enumerate(rounds()):
        node = start_node(f"round-{number}")
        kinds = {(sop_class, syntax) for sop_class, _, syntax, _ in samples.values()}
        proposals = [Proposal(FIND), Proposal(GET)]
        proposals += [Proposal(c, [s], provider) for c, s in kinds for provider in (False, True)]
        with connect(Address("GMCTF", "127.0.0.1", node.port), proposals) as client:
            stored, received = {}, {}
            for path, (sop_class, instance, syntax, data) in samples.items():
                try:
                    client.store(sop_class, instance, syntax, [data])
                    stored[instance] = syntax, data
                except StatusError as error:
                    refused[path.stem] = error.status
                    logged = f"refused C-STORE {instance} with {error.status:04X}: "
                    if error.status == NO_CONTEXT:
                        logged = f"{sop_class.name} in {syntax.name}: abstract syntax not supported"
                    assert logged in caplog.text
            node.pack()

            def keep(incoming, received=received):
                data = b"".join(incoming.chunks)
                received[incoming.sop_instance_uid] = incoming.transfer_syntax_uid, data

            for study in client.find("STUDY", {"StudyInstanceUID": "", "PatientName": ""}):
                wanted = {"StudyInstanceUID": study["StudyInstanceUID"]}
                assert client.get("STUDY", wanted, keep).status == 0
            assert {match["SOPInstanceUID"] for match in client.find("IMAGE", {})} == stored.keys()
        for instance in MISLABELLED & stored.keys():
            (syntax, data), (syntax_back, mended) = stored[instance], received[instance]
            assert (syntax_back, differences([data], syntax, [mended], syntax)) == (syntax, [])
            stored[instance] = received[instance]
        assert received == stored
        returned += len(received)
    assert refused == REFUSED
    assert returned > 100
