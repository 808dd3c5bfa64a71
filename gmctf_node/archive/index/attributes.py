"""Which DICOM attributes the index holds, and how they are read from an instance."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

from gmctf_node.archive.errors import MismatchError
from gmctf_node.archive.model import Item, Level

if TYPE_CHECKING:
    from transfer_syntax import Scan
    from transfer_syntax.dataset.attributes import Attribute as Element

MAX_VALUE_LENGTH = 256  # four times what the standard allows for nearly all of these
MAX_ITEMS = 32
_UID = re.compile(r"[!-)+->@-\[\]-~]{1,64}")  # anything that can be asked for again: no * ? \
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")

# PS3.4 annex GG: these classes belong to no patient, study or series.
_NON_PATIENT_CLASSES = re.compile(
    r"1\.2\.840\.10008\.5\.1\.4\.((38|39|43|44|45)\.1|1\.1\.200\.[137]|1\.1\.201\.1)"
)


@dataclass(frozen=True)
class Attribute:
    keyword: str
    tag: int
    vr: str
    is_multivalued: bool
    column: str


@dataclass(frozen=True)
class SequenceAttribute:
    level: Level
    attribute: Attribute
    children: tuple[Attribute, ...]


def _attribute(keyword: str, tag: int, vr: str, *, is_multivalued: bool = False) -> Attribute:
    column = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", keyword).lower()
    return Attribute(keyword, tag, vr, is_multivalued, column)


# Spelled out, since importing pydicom's dictionary would take a third of the time of `list`.
ATTRIBUTES: dict[Level, tuple[Attribute, ...]] = {
    Level.PATIENT: (
        _attribute("PatientID", 0x00100020, "LO"),
        _attribute("IssuerOfPatientID", 0x00100021, "LO"),
        _attribute("PatientName", 0x00100010, "PN"),
        _attribute("PatientBirthDate", 0x00100030, "DA"),
        _attribute("PatientBirthTime", 0x00100032, "TM"),
        _attribute("PatientSex", 0x00100040, "CS"),
    ),
    Level.STUDY: (
        _attribute("StudyInstanceUID", 0x0020000D, "UI"),
        _attribute("StudyDate", 0x00080020, "DA"),
        _attribute("StudyTime", 0x00080030, "TM"),
        _attribute("AccessionNumber", 0x00080050, "SH"),
        _attribute("StudyID", 0x00200010, "SH"),
        _attribute("StudyDescription", 0x00081030, "LO"),
        _attribute("ReferringPhysicianName", 0x00080090, "PN"),
        _attribute("InstitutionName", 0x00080080, "LO"),
        _attribute("PatientAge", 0x00101010, "AS"),
        _attribute("PatientSize", 0x00101020, "DS"),
        _attribute("PatientWeight", 0x00101030, "DS"),
    ),
    Level.SERIES: (
        _attribute("SeriesInstanceUID", 0x0020000E, "UI"),
        _attribute("Modality", 0x00080060, "CS"),
        _attribute("SeriesNumber", 0x00200011, "IS"),
        _attribute("SeriesDescription", 0x0008103E, "LO"),
        _attribute("SeriesDate", 0x00080021, "DA"),
        _attribute("SeriesTime", 0x00080031, "TM"),
        _attribute("BodyPartExamined", 0x00180015, "CS"),
        _attribute("Laterality", 0x00200060, "CS"),
        _attribute("ProtocolName", 0x00181030, "LO"),
        _attribute("Manufacturer", 0x00080070, "LO"),
        _attribute("StationName", 0x00081010, "SH"),
        _attribute("PerformedProcedureStepStartDate", 0x00400244, "DA"),
        _attribute("PerformedProcedureStepStartTime", 0x00400245, "TM"),
    ),
    Level.IMAGE: (
        _attribute("SOPInstanceUID", 0x00080018, "UI"),
        _attribute("SOPClassUID", 0x00080016, "UI"),
        _attribute("InstanceNumber", 0x00200013, "IS"),
        _attribute("ImageType", 0x00080008, "CS", is_multivalued=True),
        _attribute("ContentDate", 0x00080023, "DA"),
        _attribute("ContentTime", 0x00080033, "TM"),
        _attribute("AcquisitionDateTime", 0x0008002A, "DT"),
        _attribute("Rows", 0x00280010, "US"),
        _attribute("Columns", 0x00280011, "US"),
        _attribute("BitsAllocated", 0x00280100, "US"),
        _attribute("NumberOfFrames", 0x00280008, "IS"),
    ),
}
_CODE = (
    _attribute("CodeValue", 0x00080100, "SH"),
    _attribute("CodingSchemeDesignator", 0x00080102, "SH"),
    _attribute("CodeMeaning", 0x00080104, "LO"),
)
SEQUENCES = (
    SequenceAttribute(Level.STUDY, _attribute("ProcedureCodeSequence", 0x00081032, "SQ"), _CODE),
    SequenceAttribute(
        Level.SERIES,
        _attribute("RequestAttributesSequence", 0x00400275, "SQ"),
        (
            _attribute("RequestedProcedureID", 0x00401001, "SH"),
            _attribute("ScheduledProcedureStepID", 0x00400009, "SH"),
        ),
    ),
    SequenceAttribute(Level.IMAGE, _attribute("ConceptNameCodeSequence", 0x0040A043, "SQ"), _CODE),
)
COMPUTED = {
    Level.PATIENT: (
        "NumberOfPatientRelatedStudies",
        "NumberOfPatientRelatedSeries",
        "NumberOfPatientRelatedInstances",
    ),
    Level.STUDY: (
        "ModalitiesInStudy",
        "SOPClassesInStudy",
        "NumberOfStudyRelatedSeries",
        "NumberOfStudyRelatedInstances",
    ),
    Level.SERIES: ("NumberOfSeriesRelatedInstances",),
    Level.IMAGE: ("AvailableTransferSyntaxUID",),
}
UNIQUE_KEYS = {level: attributes[0].keyword for level, attributes in ATTRIBUTES.items()}
BY_KEYWORD = {a.keyword: a for attributes in ATTRIBUTES.values() for a in attributes}


def keywords_at(level: Level) -> tuple[str, ...]:
    """Every key that a query at `level` can match or return: its own and those above."""
    levels = [upper for upper in Level if upper <= level]
    return (
        *(attribute.keyword for upper in levels for attribute in ATTRIBUTES[upper]),
        *(keyword for upper in levels for keyword in COMPUTED[upper]),
        *(sequence.attribute.keyword for sequence in SEQUENCES if sequence.level <= level),
    )


@dataclass(frozen=True)
class Description:
    """What the index keeps of one instance, by keyword."""

    values: dict[str, str]
    items: dict[str, list[Item]]
    mislabelled: str = ""  # how its encoding contradicts its transfer syntax
    bound: int | None = None  # the error bound that a preview states

    @property
    def study_uid(self) -> str:
        return self.values["StudyInstanceUID"]

    @property
    def series_uid(self) -> str:
        return self.values["SeriesInstanceUID"]

    @property
    def instance_uid(self) -> str:
        return self.values["SOPInstanceUID"]


def describe(scan: "Scan") -> Description:
    """Raises MismatchError if the instance could never be asked for again."""
    values = {keyword: _text(scan, attribute) for keyword, attribute in BY_KEYWORD.items()}
    if _NON_PATIENT_CLASSES.fullmatch(values["SOPClassUID"]):
        for keyword in ("StudyInstanceUID", "SeriesInstanceUID"):
            values[keyword] = values[keyword] or values["SOPInstanceUID"]
    for keyword in ("SOPClassUID", "SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID"):
        if not values[keyword]:
            raise MismatchError(f"the data set has no {keyword}")
        if not _UID.fullmatch(values[keyword]):
            raise MismatchError(f"{keyword} is too long or holds a character no query can name")
    items = {
        sequence.attribute.keyword: [
            {child.keyword: _text(item, child) for child in sequence.children}
            for item in scan.items(sequence.attribute.tag)[:MAX_ITEMS]
        ]
        for sequence in SEQUENCES
    }
    if values["NumberOfFrames"] == "0":
        values["NumberOfFrames"] = "1"
    return Description(values, items, scan.mislabelled, scan.preview_bound)


def canonical(vr: str, text: str) -> str:
    """One spelling for values that mean the same, in the index and in queries."""
    text = "\\".join(map(str.strip, text.split("\\")))
    if vr == "DA":
        return text.replace(".", "")  # ACR-NEMA wrote 2012.01.31
    if vr in ("IS", "US") and re.fullmatch(r"[+-]?[0-9]{1,12}", text):
        return str(int(text))
    return text


def _text(scan: "Scan", attribute: Attribute) -> str:
    element = scan.attribute(attribute.tag)
    return "" if element is None else _indexed_text(attribute.vr, element, scan.character_set)


@lru_cache(maxsize=256)  # the instances of a series repeat nearly every value
def _indexed_text(vr: str, element: "Element", character_set: str) -> str:
    text = element.text(character_set)[:MAX_VALUE_LENGTH]
    return canonical(vr, text if text.isprintable() else _UNSTORABLE.sub("", text))
