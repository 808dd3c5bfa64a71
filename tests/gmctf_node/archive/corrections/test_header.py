import pytest

from gmctf_node.archive.corrections.header import changes
from gmctf_node.archive.model import Change
from transfer_syntax.dataset.attributes import Attribute, sequence_attribute

CHARACTER_SET, NAME, ID, ISSUER = 0x00080005, 0x00100010, 0x00100020, 0x00100021
MODIFIED, ORIGINAL, TIME = 0x04000550, 0x04000561, 0x04000562


@pytest.fixture
def database_url():
    """No index is needed."""


def previous(changed):
    return [
        {tag: attribute.value for tag, attribute in item[MODIFIED].items[0].items()}
        for item in changed[ORIGINAL].items
    ]


@pytest.mark.parametrize(
    ("character_set", "name", "codec"),
    [
        ("", "Doe", "ascii"),
        ("\\ISO 2022 IR 87", "Doe", "ascii"),
        ("ISO_IR 100", "Müller", "latin_1"),
        ("ISO_IR 144", "Иванов", "iso8859_5"),
        ("ISO 2022 IR 100\\ISO 2022 IR 87", "Müller", "latin_1"),
        ("GB18030", "王^小东", "gb18030"),
        ("ISO_IR 192", "山田", "utf_8"),
        ("", "Müller", None),
        ("ISO_IR 6", "Müller", None),
        ("ISO_IR 100", "Łukasz", None),
        ("ISO_IR 13", "山田", None),
        ("ISO 2022 IR 149", "홍", None),
        ("\\ISO 2022 IR 87", "山田", None),
        ("nonsense", "Müller", None),
    ],
)
def test_the_character_set_changes_only_if_it_must(character_set, name, codec):
    attributes = {CHARACTER_SET: Attribute(b"CS", character_set.encode())}
    changed = changes(attributes, [Change(0, (("PatientName", name),))])
    assert changed[NAME].value == name.encode(codec or "utf_8")
    assert changed.get(CHARACTER_SET) == (None if codec else Attribute(b"CS", b"ISO_IR 192"))


def test_each_step_adds_to_the_history_in_the_new_character_set():
    earlier = {MODIFIED: sequence_attribute({NAME: Attribute(b"PN", b"J\xf6rg")})}
    attributes = {
        CHARACTER_SET: Attribute(b"CS", b"ISO_IR 100"),
        NAME: Attribute(b"PN", b"M\xfcller"),
        ORIGINAL: sequence_attribute(earlier),
    }
    first = Change(86_400_000_001, (("PatientID", "1"), ("PatientName", "Doe")))
    changed = changes(attributes, [first, Change(0, (("PatientName", "山田"),))])
    assert previous(changed) == [
        {NAME: "Jörg".encode()},
        {ID: b"", NAME: "Müller".encode(), ISSUER: b""},
        {NAME: b"Doe"},
    ]
    assert changed[ORIGINAL].items[1][TIME].value == b"19700102000000+0000"
