"""Short ways to put instances into an in-process archive and to get them out."""

import shutil
import tempfile
from pathlib import Path

from pydicom.uid import ExplicitVRLittleEndian

from gmctf_node.archive.model import Caller, Level, Query, View
from tests.support.instances import encode

TESTER = Caller("TESTER", "127.0.0.1", "dicom")


def store_bytes(archive, dataset, data, syntax=ExplicitVRLittleEndian, caller=TESTER):
    uids = str(dataset.SOPClassUID), str(dataset.SOPInstanceUID), str(syntax)
    with archive.session(caller).receive(*uids) as intake:
        intake.write(data)
        (receipt,) = intake.commit()
    return receipt


def store(archive, datasets, syntax=ExplicitVRLittleEndian, caller=TESTER):
    """Returns the bytes sent, by SOP Instance UID."""
    sent = {}
    for dataset in datasets:
        sent[dataset.SOPInstanceUID] = encode(dataset, syntax)
        store_bytes(archive, dataset, sent[dataset.SOPInstanceUID], syntax, caller)
    return sent


def session_of(archive, previews):
    return archive.session(TESTER, View.PREVIEW if previews else View.ORIGINAL)


def find(archive, level=Level.STUDY, *, previews=False, **keys):
    return session_of(archive, previews).find(Query(level, keys))


def all_instances(archive, *, previews=False):
    uids = "\\".join(study["StudyInstanceUID"] for study in find(archive, previews=previews))
    session = session_of(archive, previews)
    return session.select({"StudyInstanceUID": uids}) if uids else []


def read(archive, instances, syntax=None):
    """Their data sets by SOP Instance UID, as stored or in `syntax`."""
    with archive.session(TESTER).retrieve(instances) as retrieval:
        return {
            each.sop_instance_uid: b"".join(
                retrieval.read(each, syntax or each.transfer_syntax_uid)
            )
            for each in instances
        }


def read_all(archive, *, previews=False):
    return read(archive, all_instances(archive, previews=previews))


def files_in(archive, folder):
    return sorted(
        path for path in (archive.settings.data_dir / folder).rglob("*") if path.is_file()
    )


def flip_bit(path, position=-9):
    data = bytearray(path.read_bytes())
    data[position] ^= 0x10
    path.write_bytes(data)


def copy_files(source, target):
    """Into the data directory `target`, without the index."""
    for folder in ("spool", "packs", "corrections"):
        if (source.settings.data_dir / folder).is_dir():
            shutil.copytree(source.settings.data_dir / folder, target / folder, dirs_exist_ok=True)


def rebuilt(archive, make_archive, tmp_path):
    """Another archive, made from nothing but a copy of this one's files."""
    folder = Path(tempfile.mkdtemp(dir=tmp_path))
    copy_files(archive, folder / "data")
    copy = make_archive(folder)
    copy.recover()
    return copy
