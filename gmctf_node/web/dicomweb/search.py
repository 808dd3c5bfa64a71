"""QIDO-RS (PS3.18 10.6). The matching itself is the archive's, as for C-FIND."""

import re
from urllib.parse import quote

from pydicom.datadict import keyword_for_tag, tag_for_keyword
from starlette.requests import Request
from starlette.responses import Response

from gmctf_node.archive.index.attributes import SEQUENCES, UNIQUE_KEYS, keywords_at
from gmctf_node.archive.model import Level, Match, Query
from gmctf_node.settings import Right
from gmctf_node.web.context import archive_of, integer_parameter, path_keys, session_of
from gmctf_node.web.dicomweb import json_model
from gmctf_node.web.dicomweb.data_sets import chosen_model, listed
from gmctf_node.web.dicomweb.links import service_url, url_of

_Keys = dict[str, str | tuple[str, ...]]

# Tables 10.6.3-3 to 10.6.3-5, and the few more that viewers expect.
_RETURNED = {
    Level.STUDY: "StudyDate StudyTime AccessionNumber ModalitiesInStudy ReferringPhysicianName"
    " PatientName PatientID PatientBirthDate PatientSex StudyID StudyDescription"
    " NumberOfStudyRelatedSeries NumberOfStudyRelatedInstances",
    Level.SERIES: "Modality SeriesDescription SeriesNumber NumberOfSeriesRelatedInstances"
    " PerformedProcedureStepStartDate PerformedProcedureStepStartTime RequestAttributesSequence",
    Level.IMAGE: "SOPClassUID InstanceNumber Rows Columns BitsAllocated NumberOfFrames"
    " AvailableTransferSyntaxUID",
}
_ONLY_IF_PRESENT = {"Rows", "Columns", "BitsAllocated", "NumberOfFrames"}
_CONTROLS = {"limit", "offset", "includefield", "fuzzymatching", "accept", "charset"}
_ALWAYS_ON = {"emptyvaluematching", "multiplevaluematching"}
_LARGEST_NUMBER = 2**31 - 1
_LONGEST_WARNING = 500


def studies(request: Request) -> Response:
    return _search(request, Level.STUDY)


def series(request: Request) -> Response:
    return _search(request, Level.SERIES)


def instances(request: Request) -> Response:
    return _search(request, Level.IMAGE)


def _search(request: Request, level: Level) -> Response:
    model, service = chosen_model(request), service_url(request)
    keys, warnings = _keys(request, level)
    offset = integer_parameter(request, "offset", 0, _LARGEST_NUMBER) or 0
    asked = integer_parameter(request, "limit", 0, _LARGEST_NUMBER)
    most = archive_of(request).settings.limits.query_results
    limit = most if asked is None else min(asked, most)
    session = session_of(request, Right.FIND)
    matches = session.find(Query(level, keys, limit, offset))
    if len(matches) == limit and session.find(Query(level, keys, 1, offset + limit)):
        warnings.append("There are additional results that can be requested")
    if request.query_params.get("fuzzymatching") == "true":
        warnings.append(
            "The fuzzymatching parameter is not supported. Only literal matching has been performed"
        )
    notes = ", ".join(f'299 gmctf-node "{warning}."' for warning in warnings)
    headers = {"Warning": notes} if notes else {}
    if not matches:
        return Response(status_code=204, headers=headers)
    return listed((_result(match, level, service) for match in matches), model, headers)


def _keys(request: Request, level: Level) -> tuple[_Keys, list[str]]:
    """The keys to match and to return, and warnings for the parameters that are ignored."""
    in_path, supported = path_keys(request), _supported(level)
    keys: _Keys = {
        keyword: ""
        for upper, keywords in _RETURNED.items()
        if upper == level or (upper < level and UNIQUE_KEYS[upper] not in in_path)
        for keyword in keywords.split()
    }
    unknown, unmatched = [], []
    for name in ",".join(request.query_params.getlist("includefield")).replace(" ", "").split(","):
        if name == "all":
            keys |= dict.fromkeys(keywords_at(level), "")
        elif (keyword := _keyword(name)) in supported:
            keys[keyword] = ""
        elif name and not keyword:
            unknown.append(name)
    for name in sorted(request.query_params.keys() - _CONTROLS - _ALWAYS_ON):
        keyword, texts = _keyword(name), request.query_params.getlist(name)
        if keyword in supported:
            if keyword.endswith(("UID", "InStudy")) or keyword == "Modality":
                texts = re.split(r"[,\\]", ",".join(texts))
            keys[keyword] = texts[0] if len(texts) == 1 else tuple(texts)
        elif not keyword:
            unknown.append(name)  # PS3.18 8.3
        elif any(texts):
            unmatched.append(name)
    ignored = {"Unknown, and ignored": unknown, "Not matched at this level": unmatched}
    return {**keys, **in_path}, [
        f"{why}: {_listed(names)}" for why, names in ignored.items() if names
    ]


def _listed(names: list[str]) -> str:
    """Short enough for a proxy's limit on headers."""
    return " ".join(map(quote, names))[:_LONGEST_WARNING]


def _supported(level: Level) -> set[str]:
    return set(keywords_at(level)) | {
        f"{sequence.attribute.keyword}.{child.keyword}"
        for sequence in SEQUENCES
        if sequence.level <= level
        for child in sequence.children
    }


def _keyword(name: str) -> str:
    """From keywords or tags, dotted within sequences. Empty if `name` is neither."""
    steps = []
    for step in name.split("."):
        if re.fullmatch(r"[0-9A-Fa-f]{8}", step):
            step = keyword_for_tag(int(step, 16)) or step
        elif not step or tag_for_keyword(step) is None:
            return ""
        steps.append(step)
    return ".".join(steps)


def _result(match: Match, level: Level, service: str) -> json_model.DataSet:
    uids = (str(match[UNIQUE_KEYS[upper]]) for upper in _RETURNED if upper <= level)
    return json_model.from_keywords(
        {key: value for key, value in match.items() if value or key not in _ONLY_IF_PRESENT}
        | {
            "SpecificCharacterSet": json_model.UNICODE,
            "InstanceAvailability": "ONLINE",
            "RetrieveURL": url_of(service, *uids),
        }
    )
