"""Which values a correction may set (PS3.5 6.2)."""

import re
import unicodedata
from collections.abc import Mapping
from datetime import date

from gmctf_node.errors import NodeError

LABELS = {
    "PatientID": "Patient ID",
    "PatientName": "Name",
    "PatientBirthDate": "Birth date",
    "PatientSex": "Sex",
    "AccessionNumber": "Accession",
}
_LONGEST = {"PatientID": 64, "PatientName": 64, "AccessionNumber": 16}  # a name: for each script
_NAME_GROUPS, _NAME_COMPONENTS = 3, 5


def checked(values: Mapping[str, str]) -> dict[str, str]:
    """As they are to be stored. Birth date, sex and accession number may be emptied."""
    cleaned = {key: unicodedata.normalize("NFC", text).strip(" ") for key, text in values.items()}
    for keyword, text in cleaned.items():
        if fault := _fault(keyword, text):
            raise NodeError(f"the new value for {LABELS[keyword]} {fault}")
    return cleaned


def _fault(keyword: str, text: str) -> str | None:
    is_name = keyword == "PatientName"
    groups = text.split("=") if is_name else [text]
    if any(unicodedata.category(each) in ("Cc", "Cs", "Zl", "Zp") for each in text):
        return "holds a control character, or bytes that are not text"
    if re.search(r"[\\*?]", text) or text == '""':
        return 'holds \\, * or ?, or is "", which no query could ask for'
    if keyword in _LONGEST and max(map(len, groups)) > _LONGEST[keyword]:
        return f"is longer than {_LONGEST[keyword]} characters"
    if (keyword == "PatientID" and not text.strip(' "')) or (is_name and not text.strip("^= ")):
        return "is empty"
    if is_name and (
        len(groups) > _NAME_GROUPS or any(group.count("^") >= _NAME_COMPONENTS for group in groups)
    ):
        return "has too many parts; write LAST^FIRST^MIDDLE^PREFIX^SUFFIX"
    if keyword == "PatientSex" and text not in ("M", "F", "O", ""):
        return "is not M, F or O"
    if keyword == "PatientBirthDate" and text > f"{date.today():%Y%m%d}":
        return "lies in the future"
    return None
