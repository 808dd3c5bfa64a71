import pytest
from pydicom import uid
from pynetdicom import AllStoragePresentationContexts, NonPatientObjectPresentationContexts

from gmctf_node.archive.ingest.sop_classes import is_storage
from tests.support.dicom_peers import (
    ECHO,
    EXPLICIT,
    FIND,
    IMPLICIT,
    MR,
    Raw,
    context,
    part,
    role,
)
from transfer_syntax import PACK_SOP_CLASS_UID, PACK_TRANSFER_SYNTAX_UID

BIG, LOSSY, LS, J2K = (
    uid.ExplicitVRBigEndian,
    uid.JPEGBaseline8Bit,
    uid.JPEGLSLossless,
    uid.JPEG2000Lossless,
)
NO_REASON, NO_CLASS, NO_SYNTAX = 2, 3, 4


def answers(node, cases, **options):
    proposed = [
        context(2 * n + 1, abstract, *offer) for n, (abstract, offer, _) in enumerate(cases)
    ]
    with Raw(node.port) as raw:
        return list(raw.associate(*proposed, **options).values())


def test_a_sender_is_steered_to_uncompressed_then_lossless(node):
    cases = [
        (MR, [LOSSY, J2K, IMPLICIT, EXPLICIT], EXPLICIT),
        (MR, [BIG, IMPLICIT], IMPLICIT),
        (MR, [LOSSY, uid.JPEG2000, uid.RLELossless], uid.RLELossless),
        (MR, ["1.2.3", LOSSY], LOSSY),
        (MR, ["1.2.840.10008.1.2.4.94", "1.2.3"], "1.2.3"),
        (MR, ["1.2.840.10008.1.2.4.94", "no.uid"], NO_SYNTAX),
        (MR, [PACK_TRANSFER_SYNTAX_UID], NO_SYNTAX),
        (PACK_SOP_CLASS_UID, [EXPLICIT], NO_SYNTAX),
        (PACK_SOP_CLASS_UID, [EXPLICIT, PACK_TRANSFER_SYNTAX_UID], PACK_TRANSFER_SYNTAX_UID),
        (FIND, [LS], NO_SYNTAX),
        ("1.2.840.10008.5.1.4.31", [IMPLICIT], NO_CLASS),  # worklist
    ]
    assert answers(node, cases) == [expected for *_, expected in cases]


def test_a_c_get_client_gets_its_wish_where_the_node_can_meet_it(node):
    cases = [
        (MR, [J2K, LS, EXPLICIT], J2K),
        (MR, [J2K, LS, EXPLICIT], EXPLICIT),
        (uid.CTImageStorage, [LOSSY, IMPLICIT, EXPLICIT, LS], EXPLICIT),
        (uid.EnhancedCTImageStorage, [BIG, LS], LS),
        (uid.SecondaryCaptureImageStorage, [LOSSY], LOSSY),
        (uid.SegmentationStorage, [LS, EXPLICIT], EXPLICIT),
        (uid.VideoEndoscopicImageStorage, [uid.MPEG4HP41, EXPLICIT], uid.MPEG4HP41),
    ]
    roles = [role(abstract) for abstract, *_ in cases]
    assert answers(node, cases, user=roles) == [expected for *_, expected in cases]


def test_only_the_malformed_contexts_are_refused(node, caplog):
    overrun = part(0x20, b"\x0b\0\0\0", part(0x30, MR), b"\x40\0\xff\xff1.2")
    with Raw(node.port) as raw:
        found = raw.associate(
            context(1, ECHO, IMPLICIT),
            context(3, MR),
            context(5, "", IMPLICIT),
            context(7, "1.2." + "3" * 70, IMPLICIT),
            context(9, "caf\xe9", IMPLICIT),
            overrun,
            context(12, MR, IMPLICIT),
            context(13, MR, IMPLICIT),
            context(13, ECHO, IMPLICIT),
            context(15, MR, "", "x" * 70, EXPLICIT),
        )
        assert raw.echo() == 0
    assert (found.pop(1), found.pop(15)) == (IMPLICIT, EXPLICIT)
    assert len(found) == 7
    assert set(found.values()) == {NO_REASON, NO_CLASS}
    assert "refused 7 of 9 presentation contexts" in caplog.text


def test_relational_queries_are_granted_and_other_options_are_not(node):
    asked = part(0x56, len(FIND).to_bytes(2), FIND, b"\1\1\1\1")
    with Raw(node.port) as raw:
        raw.associate(context(1, FIND, IMPLICIT), user=[asked])
        (answer,) = raw.acceptance.user_information.ext_neg
    assert answer.app_info == b"\1\0\0\0"


def test_every_storage_class_that_the_libraries_know_is_taken():
    listed = [*AllStoragePresentationContexts, *NonPatientObjectPresentationContexts]
    assert len(listed) > 150
    assert [each.abstract_syntax for each in listed if not is_storage(each.abstract_syntax)] == []


@pytest.mark.parametrize(
    "other", ["1.2.840.10008.1.20.2", "1.2.840.10008.1.3.10", "1.2.840.10008.5.1.4.1.1.200.4"]
)
def test_classes_that_only_look_like_storage_are_not(other):
    assert not is_storage(other)
