"""The study list, its one search box, and a study's download."""

import re
from collections.abc import Iterator, Mapping

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from gmctf_node.archive.model import Level, Query, View
from gmctf_node.settings import Right
from gmctf_node.web.context import archive_of, integer_parameter, may, selected, session_of
from gmctf_node.web.dicomweb.zip_file import zipped
from gmctf_node.web.streaming import json_response

PAGE_SIZE = 50
_LONGEST_LIST = 5000
_LONGEST_SEARCH = 128
_FIELDS = {
    "uid": "StudyInstanceUID",
    "patient": "PatientKey",  # two may share a study UID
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
    """Newest first: those with the `uid`, or all that `search` could mean."""
    most = archive_of(request).settings.limits.query_results
    limit = integer_parameter(request, "limit", 1, _LONGEST_LIST) or PAGE_SIZE
    view = View.ORIGINAL if may(request, Right.FIND) else View.PREVIEW
    session, returned = session_of(request, Right.FIND, view), dict.fromkeys(_FIELDS.values(), "")
    text = request.query_params.get("search", "")[:_LONGEST_SEARCH].strip()
    uid, found = request.query_params.get("uid"), {}
    for keys in _readings(text) if uid is None else [{"StudyInstanceUID": uid}]:
        for match in session.find(Query(Level.STUDY, {**returned, **keys}, min(limit + 1, most))):
            study = {name: str(match[keyword]) for name, keyword in _FIELDS.items()}
            if uid in (None, study["uid"]):  # not by a list or a wildcard
                found[study["uid"], study["patient"]] = study
    studies = sorted(found.values(), key=lambda each: (each["date"], each["time"]), reverse=True)
    return json_response({"studies": studies[:limit], "more": len(studies) > limit})


def _readings(text: str) -> Iterator[Mapping[str, str | tuple[str, ...]]]:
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
    yield {"PatientName": tuple(f"*{order}*" for order in orders)}
    # Only names are matched without regard to case.
    spellings = {text, text.upper(), text.lower(), text.title(), text.capitalize()}
    for keyword in ("PatientID", "AccessionNumber", "StudyDescription"):
        yield {keyword: tuple(f"*{spelling}*" for spelling in spellings)}


def download(request: Request) -> Response:
    """One patient's study as a ZIP file, each instance as it is stored."""
    session, patient = session_of(request, Right.RETRIEVE), request.query_params.get("patient")
    wanted = [each for each in selected(session, request) if patient in (None, each.patient_key)]
    if not wanted:
        raise HTTPException(404, "the study has changed; open it again")
    return zipped(session, wanted)
