"""`recompress.unpack_compressed`."""

import numpy as np
import pytest
from pydicom import uid

from gmctf_node.archive.model import Outcome
from gmctf_node.archive.packing import unpacking
from tests.support.archives import read_all, store, store_bytes
from tests.support.instances import cine_mr, colour, encode
from tests.transfer_syntax.jpeg.encoders import converted
from transfer_syntax import transcode
from transfer_syntax.transcoding.decoders import DECODERS


@pytest.fixture
def database_url():
    """Nothing here depends on the database."""


@pytest.fixture
def archive(make_archive):
    return make_archive(recompress={"unpack_compressed": True})


def as_native(datasets):
    return {dataset.SOPInstanceUID: encode(dataset) for dataset in datasets}


@pytest.mark.parametrize(
    "syntax", [uid.RLELossless, uid.JPEG2000Lossless, uid.DeflatedExplicitVRLittleEndian]
)
def test_grey_images_are_unpacked_so_that_they_get_previews(archive, syntax):
    datasets = cine_mr(slices=1)
    sent = store(archive, [*datasets, colour()], syntax)
    assert archive.packer.pack_all().failures == []
    assert read_all(archive) == sent | as_native(datasets)
    assert archive.status().previews == 3
    again = store_bytes(archive, datasets[0], sent[datasets[0].SOPInstanceUID], syntax)
    assert again.outcome is Outcome.DUPLICATE


def test_what_a_pack_can_rebuild_keeps_its_bytes(archive):
    sent = store(archive, cine_mr(slices=1), uid.JPEGLSLossless)
    assert archive.packer.pack_all().failures == []
    assert (read_all(archive), archive.status().previews) == (sent, 3)


def test_whole_cells_are_kept_whatever_high_bit_says(archive):
    datasets = cine_mr(1, 2, HighBit=15)
    for dataset in datasets:
        dataset.PixelData = (np.frombuffer(dataset.PixelData, "u2") << 4 | 5).tobytes()
    for dataset, (record, data) in zip(datasets, converted(datasets, "dcmcrle"), strict=True):
        store_bytes(archive, dataset, data, record.transfer_syntax_uid)
    archive.packer.pack_all()
    held = read_all(archive)
    assert all(dataset.PixelData in held[dataset.SOPInstanceUID] for dataset in datasets)


@pytest.mark.parametrize("confirmed", [True, False], ids=["contradicted", "alone"])
def test_nothing_is_replaced_on_the_word_of_one_decoder(
    archive, packer_here, monkeypatch, caplog, confirmed
):
    def decode_wrongly(*arguments):
        samples, photometric = first(*arguments)
        return samples & 0xFF, photometric

    first, *others = DECODERS[uid.RLELossless]
    monkeypatch.setitem(DECODERS, uid.RLELossless, (decode_wrongly, *others[:confirmed]))
    sent = store(archive, cine_mr(slices=1), uid.RLELossless)
    assert packer_here(archive).pack_all().failures == []
    assert read_all(archive) == sent
    assert "stays compressed" in caplog.text


@pytest.mark.parametrize(
    ("syntax", "before", "after"),
    [
        (uid.RLELossless, b"HEART", b"LIVER"),
        (uid.DeflatedExplicitVRLittleEndian, cine_mr(1, 1)[0].PixelData[:16], bytes(16)),
    ],
    ids=["an attribute", "inflated pixels"],
)
def test_a_changed_value_keeps_the_original(
    archive, packer_here, monkeypatch, syntax, before, after
):
    def transcode_wrongly(*arguments, **options):
        return (chunk.replace(before, after) for chunk in transcode(*arguments, **options))

    monkeypatch.setattr(unpacking, "transcode", transcode_wrongly)
    sent = store(archive, cine_mr(1, 1), syntax)
    assert packer_here(archive).pack_all().failures == []
    assert read_all(archive) == sent


def test_what_no_pack_could_take_even_then_keeps_its_bytes(archive):
    (dataset,) = cine_mr(1, 1, Rows=16, BitsAllocated=32, BitsStored=32, HighBit=31)
    sent = store(archive, [dataset], uid.DeflatedExplicitVRLittleEndian)
    assert archive.packer.pack_all().failures == []
    assert read_all(archive) == sent


def test_one_image_in_two_lossless_syntaxes_is_unpacked_once(archive, caplog):
    datasets = cine_mr(slices=1, phases=2)
    store(archive, datasets, uid.JPEG2000Lossless)
    store(archive, datasets, uid.RLELossless)
    assert archive.packer.pack_all().failures == []
    assert (archive.status().instances, archive.status().waiting) == (4, 0)
    assert "second copy of another version" in caplog.text
