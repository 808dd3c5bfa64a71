"""WADO-RS (PS3.18 10.4) for instances and their metadata."""

from urllib.parse import quote

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.syntaxes import as_stored
from gmctf_node.settings import Right
from gmctf_node.web.context import selected, session_of
from gmctf_node.web.dicomweb import json_model, media
from gmctf_node.web.dicomweb.data_sets import DataSets, chosen_model, listed
from gmctf_node.web.dicomweb.links import instance_url, service_url
from gmctf_node.web.dicomweb.media import MediaRange
from gmctf_node.web.dicomweb.multipart import BodyPart, BodyParts, related
from gmctf_node.web.dicomweb.zip_file import zipped
from gmctf_node.web.streaming import Chunks, Streamed
from transfer_syntax.dataset.attributes import text_attribute
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN, UNCOMPRESSED_SYNTAXES
from transfer_syntax.transcoding.obstacles import syntax_obstacle
from transfer_syntax.transcoding.syntaxes import LOSSY_METHODS

_AVAILABLE_TRANSFER_SYNTAX_UID = 0x00083002


def instances(request: Request) -> Response:
    session, service = session_of(request, Right.RETRIEVE), service_url(request)
    ranges = _ranges(request)
    wanted = selected(session, request)
    stored_syntaxes = {instance.transfer_syntax_uid for instance in wanted}
    syntaxes = {stored: _syntaxes(stored, ranges) for stored in stored_syntaxes}

    def syntaxes_of(instance: StoredInstance) -> list[str] | None:
        """None gives even an instance that cannot be made true to its label."""
        takes_any = all(each.syntax == media.AS_STORED for each in ranges)
        return None if takes_any else syntaxes[instance.transfer_syntax_uid]

    def parts() -> BodyParts:
        with session.retrieve(wanted) as reader:
            for instance in wanted:
                syntax, chunks = reader.read_file(instance, syntaxes_of(instance))
                media_type = f"{media.DICOM}; transfer-syntax={quote(syntax, safe='')}"
                yield BodyPart(media_type, chunks, instance_url(service, instance))

    def bare() -> Chunks:
        with session.retrieve(wanted) as reader:
            yield from reader.read_file(wanted[0], syntaxes_of(wanted[0]))[1]

    if ranges[0].name == media.ZIP:
        return zipped(session, wanted, syntaxes_of)
    is_plain = any(best in UNCOMPRESSED_SYNTAXES for best, *_ in syntaxes.values())
    if ranges[0].multipart is False:
        return Streamed(bare(), media.DICOM, compressible=is_plain)
    return related(parts(), media.DICOM, compressible=is_plain)


def metadata(request: Request) -> Response:
    session, service = session_of(request, Right.RETRIEVE), service_url(request)
    model, wanted = chosen_model(request), selected(session, request)
    if request.path_params.keys() == {"study", "series"}:
        session.expect(wanted)  # a viewer asks for the frames next

    def data_sets() -> DataSets:
        converter, longest = json_model.MetadataConverter(), json_model.LONGEST_INLINE_BINARY
        with session.frames() as reader:
            for instance in wanted:
                found = reader.attributes(instance, trailing=True, longest=longest)
                stored = text_attribute(b"UI", instance.transfer_syntax_uid)
                bulk_url = f"{instance_url(service, instance)}/bulkdata"
                yield converter.convert(found | {_AVAILABLE_TRANSFER_SYNTAX_UID: stored}, bulk_url)

    return listed(data_sets(), model)


def _ranges(request: Request) -> list[MediaRange]:
    may_be_bare = "instance" in request.path_params
    if ranges := [
        each
        for each in media.acceptable(request)
        if (each.covers(media.DICOM) and (may_be_bare or each.multipart is not False))
        or (each.name == media.ZIP and not each.multipart)
    ]:
        return ranges
    raise media.not_acceptable(f'{media.MULTIPART}; type="{media.DICOM}" or {media.ZIP}')


def _syntaxes(stored: str, ranges: list[MediaRange]) -> list[str]:
    """Those to try, best first. A study that would come incomplete is refused from the start."""
    # PS3.18 8.7.3.4: what is held only in lossy form need not be decompressed by default.
    stays = stored in LOSSY_METHODS or syntax_obstacle(stored, EXPLICIT_LITTLE_ENDIAN)
    default = as_stored(stored) if stays else (EXPLICIT_LITTLE_ENDIAN,)
    meanings = {None: default, media.AS_STORED: as_stored(stored)}
    named = (meanings.get(each.syntax, (str(each.syntax),)) for each in ranges)
    asked = list(dict.fromkeys(syntax for syntaxes in named for syntax in syntaxes))
    if possible := [each for each in asked if each == stored or not syntax_obstacle(stored, each)]:
        return possible
    obstacle = syntax_obstacle(stored, asked[0])
    raise HTTPException(406, f"{obstacle}; transfer-syntax=* gives every instance as it is stored")
