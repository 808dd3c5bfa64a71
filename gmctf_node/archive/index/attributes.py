"""Which DICOM attributes the index holds, and how they are read from an instance."""

import re
from dataclasses import dataclass

from pydicom.datadict import dictionary_VM, dictionary_VR, tag_for_keyword

from gmctf_node.archive.errors import MismatchError
from gmctf_node.archive.model import Item, Level
from transfer_syntax import Scan
from transfer_syntax.dataset.attributes import frame_count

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


def _attribute(keyword: str) -> Attribute:
    tag = tag_for_keyword(keyword)
    assert tag is not None, keyword
    column = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", keyword).lower()
    return Attribute(keyword, tag, dictionary_VR(tag), dictionary_VM(tag) != "1", column)


def _attributes(keywords: str) -> tuple[Attribute, ...]:
    return tuple(map(_attribute, keywords.split()))


ATTRIBUTES = {
    Level.PATIENT: _attributes(
        "PatientID IssuerOfPatientID PatientName PatientBirthDate PatientBirthTime PatientSex"
    ),
    Level.STUDY: _attributes(
        "StudyInstanceUID StudyDate StudyTime AccessionNumber StudyID StudyDescription"
        " ReferringPhysicianName InstitutionName PatientAge PatientSize PatientWeight"
    ),
    Level.SERIES: _attributes(
        "SeriesInstanceUID Modality SeriesNumber SeriesDescription SeriesDate SeriesTime"
        " BodyPartExamined Laterality ProtocolName Manufacturer StationName"
        " PerformedProcedureStepStartDate PerformedProcedureStepStartTime"
    ),
    Level.IMAGE: _attributes(
        "SOPInstanceUID SOPClassUID InstanceNumber ImageType ContentDate ContentTime"
        " AcquisitionDateTime Rows Columns BitsAllocated NumberOfFrames"
    ),
}
_CODE = _attributes("CodeValue CodingSchemeDesignator CodeMeaning")
SEQUENCES = (
    SequenceAttribute(Level.STUDY, _attribute("ProcedureCodeSequence"), _CODE),
    SequenceAttribute(
        Level.SERIES,
        _attribute("RequestAttributesSequence"),
        _attributes("RequestedProcedureID ScheduledProcedureStepID"),
    ),
    SequenceAttribute(Level.IMAGE, _attribute("ConceptNameCodeSequence"), _CODE),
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


def describe(scan: Scan) -> Description:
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
    if values["NumberOfFrames"]:
        values["NumberOfFrames"] = str(frame_count(scan.text))
    return Description(values, items, scan.mislabelled, scan.preview_bound)


def canonical(vr: str, text: str) -> str:
    """One spelling for values that mean the same, in the index and in queries."""
    text = "\\".join(map(str.strip, text.split("\\")))
    if vr == "DA":
        return text.replace(".", "")  # ACR-NEMA wrote 2012.01.31
    if vr in ("IS", "US") and re.fullmatch(r"[+-]?[0-9]{1,12}", text):
        return str(int(text))
    return text


def _text(scan: Scan, attribute: Attribute) -> str:
    text = scan.text(attribute.tag)[:MAX_VALUE_LENGTH]
    if not text:
        return ""
    return canonical(attribute.vr, text if text.isprintable() else _UNSTORABLE.sub("", text))
