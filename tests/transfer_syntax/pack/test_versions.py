"""Which version a pack gets, and what the first release and its programs can do with it."""

import subprocess
import sys

import pytest

from tests.support.instances import cine_mr
from tests.support.released import released_environment
from tests.transfer_syntax.jpeg.encoders import converted
from tests.transfer_syntax.packing import encoded, members_of, write_packs
from transfer_syntax import (
    PACK_SOP_CLASS_UID,
    PACK_TRANSFER_SYNTAX_UID,
    InstanceFile,
    Pack,
    file_header,
)
from transfer_syntax.pack.writer import write_preview_pack

CHECK = "import sys, transfer_syntax as t; [t.Pack.open(p).check(deep=True) for p in sys.argv[1:]]"


def test_the_release_proves_a_pack_that_needs_nothing_new_and_a_preview_pack(tmp_path):
    instances, made = encoded(cine_mr(1, 5)), tmp_path / "made on request"
    (paper,) = write_packs(tmp_path, instances, profile="paper")
    with Pack.open(paper) as pack, made.open("wb") as out:
        files = [InstanceFile(record, tmp_path / record.digest, 4) for record in pack.members]
        write_preview_pack(pack.plan, files, out)
    assert members_of(made) == instances
    subprocess.run(
        [sys.executable, "-c", CHECK, paper, made], env=released_environment(), check=True
    )


@pytest.mark.parametrize("is_compressed", [True, False], ids=["JPEG", "Number of Frames 0"])
def test_what_the_release_cannot_read_has_version_2_under_either_label(tmp_path, is_compressed):
    datasets = cine_mr(1, 2, NumberOfFrames=None if is_compressed else 0)
    instances = converted(datasets, "dcmcjpeg") if is_compressed else encoded(datasets)
    (path,) = write_packs(tmp_path, instances, profile="paper")
    with Pack.open(path) as pack:
        assert pack.transfer_syntax_uid != PACK_TRANSFER_SYNTAX_UID
        meta = file_header(PACK_SOP_CLASS_UID, pack.uid, PACK_TRANSFER_SYNTAX_UID)
        path.write_bytes(meta + path.read_bytes()[pack.data_offset :])
    with Pack.open(path) as pack:
        pack.check(deep=True)
        assert pack.version == 2
    assert members_of(path) == instances
