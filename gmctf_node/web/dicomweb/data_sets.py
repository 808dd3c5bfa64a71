"""Lists of data sets in the model that the client prefers: JSON or XML."""

from collections.abc import Generator, Mapping
from contextlib import closing

from starlette.requests import Request

from gmctf_node.web.dicomweb import media
from gmctf_node.web.dicomweb.json_model import DataSet, as_json_array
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


def listed(data_sets: DataSets, model: str, headers: Mapping[str, str] | None = None) -> Streamed:
    def documents() -> BodyParts:
        with closing(data_sets):
            yield from (BodyPart(model, as_xml(data_set)) for data_set in data_sets)

    def array() -> Chunks:
        with closing(data_sets):
            yield from as_json_array(data_sets)

    if model == media.DICOM_XML:
        return related(documents(), model, headers)
    return Streamed(array(), model, headers)
