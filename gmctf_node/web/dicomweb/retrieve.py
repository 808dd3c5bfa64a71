"""WADO-RS (PS3.18 10.4) for instances and their metadata."""

from collections.abc import Iterator
from itertools import chain
from urllib.parse import quote

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from gmctf_node.archive.errors import ConversionError
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.retrieval import Retrieval
from gmctf_node.settings import Right
from gmctf_node.web.context import selected, session_of
from gmctf_node.web.dicomweb import json_model, media
from gmctf_node.web.dicomweb.data_sets import DataSets, chosen_model, listed
from gmctf_node.web.dicomweb.links import instance_url, service_url
from gmctf_node.web.dicomweb.media import MediaRange
from gmctf_node.web.dicomweb.multipart import BodyPart, BodyParts, related
from gmctf_node.web.streaming import Chunks, Streamed
from transfer_syntax import file_header
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN, UNCOMPRESSED_SYNTAXES
from transfer_syntax.transcoding.support import LOSSY_METHODS, syntax_obstacle


def instances(request: Request) -> Response:
    session, service = session_of(request, Right.RETRIEVE), service_url(request)
    may_be_bare = "instance" in request.path_params
    ranges = [
        each
        for each in media.acceptable(request)
        if each.covers(media.DICOM) and (may_be_bare or each.multipart is not False)
    ]
    if not ranges:
        raise media.not_acceptable(f'{media.MULTIPART}; type="{media.DICOM}"')
    wanted = selected(session, request)
    stored_syntaxes = {instance.transfer_syntax_uid for instance in wanted}
    syntaxes = {stored: _syntaxes(stored, ranges) for stored in stored_syntaxes}

    def parts() -> BodyParts:
        with session.retrieve(wanted) as retrieval:
            for instance in wanted:
                syntax, chunks = _file(retrieval, instance, syntaxes[instance.transfer_syntax_uid])
                media_type = f"{media.DICOM}; transfer-syntax={quote(syntax, safe='')}"
                yield BodyPart(media_type, chunks, instance_url(service, instance))

    def bare() -> Chunks:
        with session.retrieve(wanted) as retrieval:
            yield from _file(retrieval, wanted[0], syntaxes[wanted[0].transfer_syntax_uid])[1]

    is_plain = any(best in UNCOMPRESSED_SYNTAXES for best, *_ in syntaxes.values())
    if ranges[0].multipart is False:
        return Streamed(bare(), media.DICOM, compressible=is_plain)
    return related(parts(), media.DICOM, compressible=is_plain)


def metadata(request: Request) -> Response:
    session, service, model = (
        session_of(request, Right.RETRIEVE),
        service_url(request),
        chosen_model(request),
    )
    wanted = selected(session, request)

    def data_sets() -> DataSets:
        with session.frames() as reader:
            for instance in wanted:
                attributes = reader.attributes(instance, trailing=True)
                bulk_url = f"{instance_url(service, instance)}/bulkdata"
                stored = {"AvailableTransferSyntaxUID": instance.transfer_syntax_uid}
                found = json_model.from_attributes(attributes, bulk_url)
                yield dict(sorted((found | json_model.from_keywords(stored)).items()))

    return listed(data_sets(), model)


def _syntaxes(stored: str, ranges: list[MediaRange]) -> list[str]:
    """Those to try, best first. A study that would come incomplete is refused from the start."""
    # PS3.18 8.7.3.4: what is held only in lossy form need not be decompressed by default.
    stays = stored in LOSSY_METHODS or syntax_obstacle(stored, EXPLICIT_LITTLE_ENDIAN)
    meanings = {None: stored if stays else EXPLICIT_LITTLE_ENDIAN, media.AS_STORED: stored}
    asked = list(dict.fromkeys(meanings.get(each.syntax, str(each.syntax)) for each in ranges))
    if possible := [each for each in asked if each == stored or not syntax_obstacle(stored, each)]:
        return possible
    obstacle = syntax_obstacle(stored, asked[0])
    raise HTTPException(406, f"{obstacle}; transfer-syntax=* gives every instance as it is stored")


def _file(
    retrieval: Retrieval, instance: StoredInstance, syntaxes: list[str]
) -> tuple[str, Iterator[bytes]]:
    """In the first of `syntaxes` that its pixels allow."""
    syntax, *others = syntaxes
    chunks = retrieval.read(instance, syntax)
    try:
        first = next(chunks, b"")
    except ConversionError:
        if not others:
            raise
        return _file(retrieval, instance, others)
    header = file_header(instance.sop_class_uid, instance.sop_instance_uid, syntax)
    return syntax, chain([header + first], chunks)
