"""Lists of data sets in the model that the client prefers: JSON or XML."""

import json
from collections.abc import Generator, Mapping
from contextlib import closing

from starlette.requests import Request

from gmctf_node.web.dicomweb import media
from gmctf_node.web.dicomweb.json_model import DataSet
from gmctf_node.web.dicomweb.multipart import BodyPart, BodyParts, related
from gmctf_node.web.dicomweb.xml_model import as_xml
from gmctf_node.web.streaming import Chunks, Streamed

DataSets = Generator[DataSet, None, None]

_PLAIN_JSON = "application/json"


def chosen_model(request: Request) -> str:
    for wanted in media.acceptable(request):
        for offer in (media.DICOM_JSON, _PLAIN_JSON, media.DICOM_XML):
            if wanted.covers(offer) and (offer == media.DICOM_XML or not wanted.multipart):
                return offer
    raise media.not_acceptable(f"{media.DICOM_JSON} or {media.DICOM_XML}")


def as_json(data_set: DataSet) -> bytes:
    return json.dumps(data_set, ensure_ascii=False, separators=(",", ":")).encode(errors="replace")


def listed(data_sets: DataSets, model: str, headers: Mapping[str, str] | None = None) -> Streamed:
    def documents() -> BodyParts:
        with closing(data_sets):
            yield from (BodyPart(model, [as_xml(data_set)]) for data_set in data_sets)

    def array() -> Chunks:
        with closing(data_sets):
            yield b"["
            for number, data_set in enumerate(data_sets):
                yield b"," * (number > 0) + as_json(data_set)
        yield b"]"

    if model == media.DICOM_XML:
        return related(documents(), model, headers)
    return Streamed(array(), model, headers)
