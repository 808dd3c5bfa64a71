"""What is made on the way out: corrections, quick looks, rebuilt JPEG and packs of version 1."""

from dataclasses import replace

import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames

from gmctf_node.archive.corrections.correcting import Request
from gmctf_node.archive.errors import ConversionError, DamagedError, UnavailableError
from gmctf_node.archive.model import FileKind, View
from gmctf_node.archive.reading.pixels import Pixels
from gmctf_node.archive.reading.reader import InstanceReader
from tests.support.archives import TESTER, all_instances, find, read, store, store_bytes
from tests.support.instances import cine_mr, encode, enhanced
from tests.transfer_syntax.packing import EXPLICIT, IMPLICIT, parsed
from transfer_syntax import PACK_SOP_CLASS_UID, Pack, file_header

JPEG_LS = uid.JPEGLSLossless


@pytest.fixture
def database_url():
    """Nothing here depends on the kind of index."""


def selected(archive, view):
    (study,) = find(archive)
    return archive.session(TESTER, view).select({"StudyInstanceUID": study["StudyInstanceUID"]})


def packed(archive, datasets, syntax=EXPLICIT):
    sent = store(archive, datasets, syntax)
    archive.packer.pack_all()
    assert {each.file_kind for each in all_instances(archive)} == {FileKind.PACK}
    return sent


def correct(archive, dataset, **values):
    archive.correct(archive.plan_correction(Request(dataset.StudyInstanceUID, values)), TESTER)


@pytest.mark.parametrize("syntax", [IMPLICIT, JPEG_LS])
def test_a_correction_shows_in_every_view_and_keeps_the_pack_at_home(archive, tmp_path, syntax):
    datasets = cine_mr(1, SpecificCharacterSet="ISO_IR 100", InstitutionName="Kölner Klinik")
    sent = packed(archive, datasets, syntax)
    correct(archive, datasets[0], PatientName="山田^太郎")
    originals = all_instances(archive)
    with InstanceReader(archive.context, originals) as reader:
        for view in View:
            instance = selected(archive, view)[0]
            for target in (instance.transfer_syntax_uid, EXPLICIT):
                result = parsed(b"".join(reader.read(instance, target)), target)
                assert (result.PatientName, result.InstitutionName) == (
                    "山田^太郎",
                    "Kölner Klinik",
                )
            attributes = reader.attributes(instance)
            assert attributes[0x00100010].value == "山田^太郎".encode()
            assert attributes[0x00080080].value == "Kölner Klinik".encode()
        first = originals[0]
        assert b"".join(reader.read_received(first)) == sent[first.sop_instance_uid]
        corrected = parsed(b"".join(reader.read(first, syntax)), syntax)
        assert corrected.PixelData == parsed(sent[first.sop_instance_uid], syntax).PixelData
        assert reader.whole_pack(first) is None
        assert reader.preview_pack(originals[1:]) is None
        transfer = reader.preview_pack(originals)
        meta = file_header(PACK_SOP_CLASS_UID, transfer.uid, transfer.transfer_syntax_uid)
        (tmp_path / "made").write_bytes(meta + b"".join(transfer.read(0, transfer.preview_size)))
    with Pack.open(tmp_path / "made") as made:
        assert (made.version, len(made.previews)) == (1, 3)
        assert parsed(b"".join(made.read_preview(0))).PatientName == "山田^太郎"
    assert not list((archive.settings.data_dir / "spool").iterdir())


@pytest.mark.parametrize("make", [lambda: cine_mr(1, dtype=np.int16), lambda: [enhanced()]])
def test_a_quick_look_has_the_same_pixels_however_it_is_read(archive, make):
    packed(archive, make())
    quick, original = selected(archive, View.QUICK)[0], all_instances(archive)[0]
    (data,) = read(archive, [quick]).values()
    expected = parsed(data, uid.JPEGLSNearLossless).pixel_array
    for syntax in (EXPLICIT, JPEG_LS):
        (data,) = read(archive, [quick], syntax).values()
        assert np.array_equal(parsed(data, syntax).pixel_array, expected)
    first = expected.reshape(-1, 16, 16)[0]
    with InstanceReader(archive.context) as reader:
        pixels = Pixels(reader, quick)
        assert pixels.syntaxes[0] == uid.JPEGLSNearLossless
        assert pixels.frame(0, EXPLICIT) == first.tobytes()
        for source in (original, selected(archive, View.PREVIEW)[0]):
            assert np.array_equal(Pixels(reader, source).derived(0, View.QUICK)[0].pixels, first)


def test_a_quick_look_is_followed_only_while_its_uid_names_the_same_pixels(make_archive):
    packed(archive := make_archive(), cine_mr(1))
    quick = selected(archive, View.QUICK)
    assert read(archive, [replace(each, path="packs/gone") for each in quick]) == read(
        archive, quick
    )
    with pytest.raises(UnavailableError, match="has changed"):
        read(make_archive(quick={"tolerance": 77}), quick)


def test_a_packed_jpeg_object_gives_its_received_frames_or_its_pixels(archive):
    dataset = enhanced()
    sent = packed(archive, [dataset], JPEG_LS)
    (instance,), (data,) = all_instances(archive), sent.values()
    assert read(archive, [instance]) == sent
    assert parsed(*read(archive, [instance], EXPLICIT).values()) == parsed(encode(dataset))
    streams = generate_frames(parsed(data, JPEG_LS).PixelData, number_of_frames=12)
    with InstanceReader(archive.context) as reader:
        pixels = Pixels(reader, instance)
        assert [pixels.frame(index, JPEG_LS) for index in range(12)] == list(streams)
        assert pixels.frame(7, EXPLICIT) == dataset.pixel_array[7].tobytes()


@pytest.mark.parametrize("syntax", [EXPLICIT, uid.DeflatedExplicitVRLittleEndian])
def test_frames_of_one_bit_are_served_from_their_first_bit(archive, syntax):
    bits = np.random.default_rng(0).integers(0, 2, (3, 21, 22), np.uint8)
    cell = {"BitsAllocated": 1, "BitsStored": 1, "HighBit": 0, "Rows": 21, "Columns": 22}
    value = np.packbits(bits, bitorder="little").tobytes()
    store(archive, [enhanced("MR", 1, 3, PixelData=value, **cell)], syntax)
    with InstanceReader(archive.context) as reader:
        pixels = Pixels(reader, *all_instances(archive))
        for index in (2, 0, 1):
            expected = np.packbits(bits[index], bitorder="little").tobytes()
            assert pixels.frame(index, EXPLICIT) == expected
            assert np.array_equal(pixels.decoded(index).pixels, bits[index])


@pytest.mark.parametrize(("label", "truth"), [(JPEG_LS, EXPLICIT), (EXPLICIT, JPEG_LS)])
def test_frames_go_by_the_pixel_data_and_not_by_the_label(archive, label, truth):
    dataset = enhanced("MR", 1, 2)
    store_bytes(archive, dataset, encode(dataset, truth), label)
    with InstanceReader(archive.context) as reader:
        pixels = Pixels(reader, *all_instances(archive))
        assert pixels.syntaxes[0] == truth
        assert pixels.frame(1, EXPLICIT) == dataset.pixel_array[1].tobytes()


def test_an_instance_that_cannot_be_corrected_never_leaves_uncorrected(archive):
    (dataset,) = cine_mr(1, 1, PixelData=encapsulate([b"no codec knows this."]))
    dataset["PixelData"].is_undefined_length = True
    store(archive, [dataset])
    correct(archive, dataset, PatientID="NEW")
    with InstanceReader(archive.context) as reader, pytest.raises(ConversionError):
        reader.read_file(*all_instances(archive))


def test_a_preview_is_not_taken_from_another_pack(archive):
    packed(archive, cine_mr(2))
    first, *_, last = selected(archive, View.PREVIEW)
    root = archive.settings.data_dir
    (root / first.path).write_bytes((root / last.path).read_bytes())
    with pytest.raises(DamagedError):
        read(archive, [first])


def test_a_huge_frame_comes_in_chunks(archive, monkeypatch):
    monkeypatch.setattr("gmctf_node.archive.reading.pixels.MAX_BUFFERED_BYTES", 1000)
    dataset = enhanced("MR", 1, 3, 600)
    frames, dataset.NumberOfFrames = dataset.pixel_array, 4
    store(archive, [dataset], uid.DeflatedExplicitVRLittleEndian)
    with InstanceReader(archive.context) as reader:
        pixels = Pixels(reader, *all_instances(archive))
        chunks = list(pixels.frame_chunks(1, EXPLICIT))
        assert len(chunks) > 1 and b"".join(chunks) == frames[1].tobytes()
        with pytest.raises(ConversionError, match="shorter"):
            list(pixels.frame_chunks(3, EXPLICIT))
