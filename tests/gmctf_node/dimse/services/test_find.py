import struct
from threading import Event

import pytest
from pydicom import dcmread, uid

from gmctf_node.archive.session import Session
from gmctf_node.dimse.protocol.identifier import MAX_QUERY_BYTES, WRITABLE_CHARACTER_SETS
from tests.support.dicom_peers import (
    ECHO,
    FIND,
    IMPLICIT,
    PATIENT_FIND,
    Raw,
    context,
    decode,
    keys,
    viewer,
)
from tests.support.instances import cine_mr, encode, item, report

NAMES = {
    "ISO_IR 100": "Buc^Jérôme",
    "ISO_IR 101": "Dvořák^Jiří",
    "ISO_IR 109": "Ħili^Ġużè",
    "ISO_IR 110": "Bērziņš^Jānis",
    "ISO_IR 126": "Διονυσιος",
    "ISO_IR 127": "قباني^لنزار",
    "ISO_IR 138": "שרון^דבורה",
    "ISO_IR 144": "Люксембург^Юлия",
    "ISO_IR 148": "Çavuşoğlu^Ayşe",
    "ISO_IR 166": "นามสกุล",
    "ISO_IR 13": "ﾀﾅｶ^ｲﾁﾛｳ",
    "\\ISO 2022 IR 87": "Yamada^Tarou=山田^太郎=やまだ^たろう",
    "\\ISO 2022 IR 87\\ISO 2022 IR 159": "Mori^Ogai=森^鷗外",
    "\\ISO 2022 IR 149": "Hong^Gildong=洪^吉洞=홍^길동",
    "ISO 2022 IR 100\\ISO 2022 IR 126": "Müller^Ζωή",
    "GB18030": "Wang^XiaoDong=王^小东",
    "GBK": "乗^李",  # the first character's second byte is a backslash
    "ISO_IR 192": "Nguyễn^𠮷",
}


def ask(node, identifier, model=FIND):
    """The statuses, and the matches as pydicom reads them."""
    with Raw(node.port) as raw:
        raw.associate(context(1, model, IMPLICIT), context(3, ECHO, IMPLICIT))
        raw.ask(model, identifier)
        responses = raw.responses()
        assert raw.echo(3) == 0
    return [command.Status for command, _ in responses], [decode(d) for _, d in responses[:-1]]


def matches(node, identifier, model=FIND):
    statuses, found = ask(node, identifier, model)
    assert statuses == [0xFF00] * len(found) + [0]
    return found


@pytest.mark.parametrize("root", ["-P", "-S"])
def test_findscu_walks_down_every_level(node, dcmtk, tmp_path, root):
    images = cine_mr(1, 3)
    node.add([*images, report(StudyInstanceUID=images[0].StudyInstanceUID), report(PatientID="B")])
    steps = [
        ("PATIENT", "PatientID", 2, "NumberOfPatientRelatedStudies", 1),
        ("STUDY", "StudyInstanceUID", 1 if root == "-P" else 2, "ModalitiesInStudy", ["MR", "SR"]),
        ("SERIES", "SeriesInstanceUID", 2, "NumberOfSeriesRelatedInstances", 3),
        ("IMAGE", "SOPInstanceUID", 3, "Rows", 32),
    ]
    above = {}
    for level, unique, count, optional, value in steps[root == "-S" :]:
        dcmtk.find(tmp_path / level, level, [root], **above, **{unique: "", optional: ""})
        found = {each[unique].value: each for each in map(dcmread, (tmp_path / level).iterdir())}
        above[unique] = images[0][unique].value
        match = found[above[unique]]
        assert (len(found), match[optional].value) == (count, value)
        assert (match.QueryRetrieveLevel, match.RetrieveAETitle) == (level, "GMCTF")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_type_of_matching(node):
    code = [item(CodeValue="CMR", CodeMeaning="Cardiac MR")]
    a = report(PatientID="A", PatientName="Doe^Jane", StudyDate="20240105", StudyTime="0830")
    b = report(PatientID="B", PatientName="Doe^John", StudyDate="20240301", StudyTime="2315")
    c = report(PatientID="C", PatientName="O'Hara_%", StudyDate="", ProcedureCodeSequence=code)
    node.add([a, b, c])
    for wanted, expected in [
        ({"PatientName": ""}, "ABC"),
        ({"PatientName": "doe^jane"}, "A"),
        ({"PatientName": "DOE^J???"}, "AB"),
        ({"PatientName": "*_%"}, "C"),
        ({"PatientName": "%"}, ""),
        ({"PatientName": "' OR '1'='1"}, ""),
        ({"StudyInstanceUID": [a.StudyInstanceUID, c.StudyInstanceUID]}, "AC"),
        ({"StudyDate": "20240101-20240131"}, "A"),
        ({"StudyDate": "20240201-"}, "B"),
        ({"StudyTime": "-09"}, "A"),
        ({"ModalitiesInStudy": ["CT", "SR"]}, "ABC"),
        ({"ProcedureCodeSequence": [item(CodeValue="CM*")]}, "C"),
    ]:
        found = matches(node, keys(PatientID="", **wanted))
        assert "".join(sorted(match.PatientID for match in found)) == expected, wanted
    (match,) = matches(node, keys(PatientID="C", ProcedureCodeSequence=[]))
    assert match.ProcedureCodeSequence[0].CodeMeaning == "Cardiac MR"


def test_a_name_is_found_and_shown_right_across_character_sets(node):
    node.add(
        report(SpecificCharacterSet=terms.split("\\"), PatientName=name, PatientID=str(number))
        for number, (terms, name) in enumerate(NAMES.items())
    )
    for number, (terms, name) in enumerate(NAMES.items()):
        for asked_in in (terms, "ISO_IR 192"):
            wanted = keys(SpecificCharacterSet=asked_in.split("\\"), PatientName=name, PatientID="")
            (match,) = matches(node, wanted)
            assert (match.PatientID, match.PatientName) == (str(number), name)
            answered_in = asked_in if asked_in in WRITABLE_CHARACTER_SETS else "ISO_IR 192"
            assert match.SpecificCharacterSet == answered_in
    unasked = {
        str(m.PatientName): m.SpecificCharacterSet for m in matches(node, keys(PatientName=""))
    }
    assert unasked.keys() == set(NAMES.values())
    assert (unasked["Buc^Jérôme"], unasked["Διονυσιος"]) == ("ISO_IR 100", "ISO_IR 192")


@pytest.mark.filterwarnings("ignore:Unknown encoding")
@pytest.mark.parametrize(
    ("terms", "raw", "name"),
    [
        ("ISO_IR 203", b"\xbcuvre", "Œuvre"),
        ("\\ISO 2022 IR 58", b"\x1b$)A\xd5\xc5^\x1b$)A\xd0\xa1 ", "张^小"),
        ("", "Jérôme".encode(), "Jérôme"),
        ("", "Jérôme".encode("latin-1"), "Jérôme"),
    ],
)
def test_queries_in_sets_that_pydicom_lacks_or_in_none(node, terms, raw, name):
    node.add([report(PatientName=name), report(PatientID="B")])
    elements = [(8, 5, terms.encode()), (8, 0x52, b"STUDY "), (0x10, 0x10, raw)]
    identifier = b"".join(struct.pack("<HHI", g, e, len(v)) + v for g, e, v in elements)
    assert ask(node, identifier)[0] == [0xFF00, 0]


def test_unsupported_keys_come_back_empty_and_an_ignored_value_is_flagged(node):
    node.add([report()])
    wanted = keys(Occupation="", ReferencedStudySequence=[], InstanceAvailability="")
    wanted.private_block(0x0009, "VIEWER", create=True).add_new(1, "LO", "")
    (match,) = matches(node, wanted)
    assert (match.Occupation, match.ReferencedStudySequence) == ("", [])
    assert match.InstanceAvailability == "ONLINE"
    assert ask(node, keys(Occupation="Baker"))[0] == [0xFF01, 0]


def test_one_study_uid_under_two_patients_is_not_merged(node):
    first = report(PatientID="A")
    node.add([first, report(PatientID="B", StudyInstanceUID=first.StudyInstanceUID)])
    wanted = keys(PatientID="", NumberOfStudyRelatedInstances="")
    found = [(m.PatientID, m.NumberOfStudyRelatedInstances) for m in matches(node, wanted)]
    assert sorted(found) == [("A", 1), ("B", 1)]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_bad_query_gets_a_status_and_the_association_stays(start_node):
    node = start_node(limits={"query_results": 2})
    node.add(report(PatientID=name) for name in "ABC")
    level = encode(keys(), IMPLICIT)
    opening = struct.pack("<HHIHHI", 0x40, 0xA730, 2**32 - 1, 0xFFFE, 0xE000, 2**32 - 1)
    for identifier, status in [
        (item(PatientID="TEST1"), 0xA900),
        (keys("PATIENT"), 0xA900),
        (keys("FRAME"), 0xA900),
        (keys(StudyDate="Test^Patient"), 0xA900),
        (level[:-2], 0xC000),
        (level + b"\1\2", 0xC000),
        (level + opening * 5000, 0xA700),
        (encode(keys(PatientID="A"), IMPLICIT) + bytes(MAX_QUERY_BYTES), 0xA700),
        (keys(), 0xA700),
    ]:
        assert ask(node, identifier)[0] == [status]
    assert len(matches(node, keys("PATIENT", PatientID="A"), PATIENT_FIND)) == 1


def test_cancel_ends_a_find_and_a_stale_cancel_does_not(node, monkeypatch):
    node.add(cine_mr(1, 5))
    sent, find = Event(), Session.find
    monkeypatch.setattr(Session, "find", lambda *args: sent.wait(30) and find(*args))
    with Raw(node.port) as raw:
        raw.associate(context(1, FIND, IMPLICIT))
        for message_id, statuses in [(7, [0xFE00]), (6, [0xFF00] * 5 + [0])]:
            sent.clear()
            raw.cancel(7)
            raw.ask(FIND, keys("IMAGE"))
            raw.cancel(message_id)
            sent.set()
            assert [command.Status for command, _ in raw.responses()] == statuses


def test_explicit_vr_in_both_byte_orders(node):
    node.add(cine_mr(1, 1))
    with viewer(node.port) as association:
        (_, match), _ = association.send_c_find(keys("IMAGE", Rows=32), FIND)
    with Raw(node.port) as raw:
        raw.associate(context(1, FIND, uid.ExplicitVRBigEndian))
        raw.ask(FIND, encode(keys("IMAGE", Rows=32), uid.ExplicitVRBigEndian))
        assert decode(raw.message()[1], uid.ExplicitVRBigEndian).Rows == match.Rows == 32
