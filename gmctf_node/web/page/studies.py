"""The study list, and its one search box."""

import re
from collections.abc import Iterator

from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from gmctf_node.archive.index.attributes import Description
from gmctf_node.archive.model import Level, Query
from gmctf_node.settings import Right
from gmctf_node.web.context import archive_of, integer_parameter, session_of

PAGE_SIZE = 50
_LONGEST_LIST = 5000
_LONGEST_SEARCH = 128
_FIELDS = {
    "uid": "StudyInstanceUID",
    "name": "PatientName",
    "patient_id": "PatientID",
    "issuer": "IssuerOfPatientID",
    "date": "StudyDate",
    "time": "StudyTime",
    "description": "StudyDescription",
    "accession": "AccessionNumber",
    "modalities": "ModalitiesInStudy",
    "instances": "NumberOfStudyRelatedInstances",
}


def search(request: Request) -> Response:
    """Newest first."""
    most = archive_of(request).settings.limits.query_results
    limit = integer_parameter(request, "limit", 1, _LONGEST_LIST) or PAGE_SIZE
    session, returned = session_of(request, Right.FIND), dict.fromkeys(_FIELDS.values(), "")
    text = request.query_params.get("search", "")[:_LONGEST_SEARCH].replace("\\", "?").strip()
    found = {}
    for keys in _readings(text):
        for match in session.find(Query(Level.STUDY, returned | keys, min(limit + 1, most))):
            values = {keyword: str(value) for keyword, value in match.items()}
            study = {name: values[keyword] for name, keyword in _FIELDS.items()}
            study["patient"] = Description(values, {}).patient_key  # two may share a study UID
            found[study["uid"], study["patient"]] = study
    studies = sorted(found.values(), key=lambda each: (each["date"], each["time"]), reverse=True)
    return JSONResponse({"studies": studies[:limit], "more": len(studies) > limit})


def _readings(text: str) -> Iterator[dict[str, str]]:
    """The keys for each thing that `text` could mean."""
    if not (words := text.replace(",", " ").split()):
        yield {}
        return
    if re.fullmatch(r"[0-9]+(\.[0-9]+){2,}", text):
        yield {"StudyInstanceUID": text}
    if re.fullmatch(r"[12][0-9]{3}(-?[0-9]{2}){0,2}", text):
        digits = text.replace("-", "")
        yield {"StudyDate": f"{digits.ljust(8, '0')}-{digits.ljust(8, '9')}"}
    orders = {"*".join(words), "*".join(reversed(words))}
    yield {"PatientName": "\\".join(f"*{order}*" for order in orders)}
    # Only names are matched without regard to case.
    spellings = {text, text.upper(), text.lower(), text.title(), text.capitalize()}
    for keyword in ("PatientID", "AccessionNumber", "StudyDescription"):
        yield {keyword: "\\".join(f"*{spelling}*" for spelling in spellings)}
