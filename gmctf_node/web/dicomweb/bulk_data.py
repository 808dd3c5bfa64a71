"""WADO-RS (PS3.18 10.4) for frames, and for the values that metadata links to."""

import re
from collections.abc import Sequence
from contextlib import closing
from itertools import chain
from urllib.parse import quote

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.pixels import Pixels
from gmctf_node.archive.reading.reader import InstanceReader
from gmctf_node.settings import Right
from gmctf_node.web.context import selected, session_of
from gmctf_node.web.dicomweb import media
from gmctf_node.web.dicomweb.links import instance_url, service_url
from gmctf_node.web.dicomweb.media import MediaRange
from gmctf_node.web.dicomweb.multipart import BodyPart, BodyParts, related
from gmctf_node.web.streaming import Chunks, Streamed
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attributes, items_of
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN
from transfer_syntax.transcoding.frames import native_value

_FRAME_LIST = re.compile(r"[0-9]{1,9}(,[0-9]{1,9})*")
_ATTRIBUTE_PATH = re.compile(r"([0-9A-Fa-f]{8}/[0-9]{1,9}/)*[0-9A-Fa-f]{8}")


def frames(request: Request) -> Response:
    session = session_of(request, Right.RETRIEVE)
    instance = selected(session, request)[0]
    with session.frames() as reader:
        pixels = Pixels(reader, instance)
        indices = frame_indices(request, pixels)
        wanted, syntax = _choose(request, pixels, len(indices))
        response = _respond(wanted, syntax, _frame_parts(request, pixels, indices, syntax))
        return response.begun(request)  # while the file is open: most answers end there


def value(request: Request) -> Response:
    session = session_of(request, Right.RETRIEVE)
    instance, path = selected(session, request)[0], request.path_params["attribute"]
    if not _ATTRIBUTE_PATH.fullmatch(path):
        raise HTTPException(400, "the path of an attribute is TAG, or TAG/ITEM/TAG and so on")
    steps = [int(step, 10 if n % 2 else 16) for n, step in enumerate(path.split("/"))]
    with session.frames() as reader:
        _require_value(reader.attributes(instance, trailing=steps != [tags.PIXEL_DATA]), steps)
        if steps == [tags.PIXEL_DATA]:
            return _pixel_data(request, reader, Pixels(reader, instance))
    return _octets(request, _value(reader, instance, steps))


def frame_indices(request: Request, pixels: Pixels) -> list[int]:
    """The frames that the path lists, from 0."""
    if not _FRAME_LIST.fullmatch(request.path_params["frames"]):
        raise HTTPException(400, "frames are listed by number, from 1, with commas between")
    numbers = [int(number) for number in request.path_params["frames"].split(",")]
    if not all(1 <= number <= pixels.count for number in numbers):
        raise HTTPException(404, f"no such frame: the instance has {pixels.count}")
    return [number - 1 for number in numbers]


def _pixel_data(request: Request, reader: InstanceReader, pixels: Pixels) -> Response:
    """Compressed frames are a part each. Uncompressed pixels and a video are one part."""
    is_video = media.type_of_syntax(pixels.syntax).startswith("video/")
    wanted, syntax = _choose(request, pixels, 1)
    if syntax != EXPLICIT_LITTLE_ENDIAN and not is_video:
        wanted, syntax = _choose(request, pixels, pixels.count)
        return _respond(wanted, syntax, _frame_parts(request, pixels, range(pixels.count), syntax))
    if is_video or not pixels.is_compressed:
        chunks = _value(reader, pixels.instance, [tags.PIXEL_DATA])
    elif pixels.image.is_bitmap:
        chunks = _joined_bits(pixels)
    else:
        chunks = _joined(_frame_parts(request, pixels, range(pixels.count), syntax))
    return _respond(wanted, syntax, _one_part(chunks, syntax))


def _choose(request: Request, pixels: Pixels, parts: int) -> tuple[MediaRange, str]:
    if not (offers := pixels.syntaxes):
        raise HTTPException(406, pixels.obstacle(EXPLICIT_LITTLE_ENDIAN))
    ranges = [
        each for each in media.acceptable(request) if each.multipart is not False or parts < 2
    ]
    # How viewers ask for whatever is cheapest. Among equals, what is compressed stays as it is.
    as_stored = [
        each for each in ranges if each.syntax == media.AS_STORED and each.covers(media.OCTETS)
    ]
    if pixels.is_compressed and as_stored and as_stored[0].quality == ranges[0].quality:
        return as_stored[0], offers[0]
    for wanted in ranges:
        if wanted in as_stored:
            return wanted, offers[0]
        if wanted.multipart is None and EXPLICIT_LITTLE_ENDIAN in offers:
            return wanted, EXPLICIT_LITTLE_ENDIAN
        for syntax in offers:
            is_named = wanted.syntax in (None, media.AS_STORED, syntax)
            if is_named and wanted.covers(media.type_of_syntax(syntax)):
                return wanted, syntax
    raise media.not_acceptable(f"{media.MULTIPART} of " + " or ".join(map(_media_type, offers)))


def _media_type(syntax: str) -> str:
    return f"{media.type_of_syntax(syntax)}; transfer-syntax={quote(syntax, safe='')}"


def _frame_parts(
    request: Request, pixels: Pixels, indices: Sequence[int], syntax: str
) -> BodyParts:
    url = instance_url(service_url(request), pixels.instance)
    with closing(pixels):
        for index in indices:
            chunks = pixels.frame_chunks(index, syntax)
            yield BodyPart(_media_type(syntax), chunks, f"{url}/frames/{index + 1}")


def _octets(request: Request, chunks: Chunks) -> Response:
    for wanted in media.acceptable(request):
        if wanted.covers(media.OCTETS):
            syntax = EXPLICIT_LITTLE_ENDIAN
            return _respond(wanted, syntax, _one_part(chunks, syntax))
    raise media.not_acceptable(f'{media.MULTIPART}; type="{media.OCTETS}"')


def _respond(wanted: MediaRange, syntax: str, parts: BodyParts) -> Streamed:
    is_plain = syntax == EXPLICIT_LITTLE_ENDIAN
    if wanted.multipart is False:
        return Streamed(_joined(parts), _media_type(syntax), compressible=is_plain)
    return related(parts, media.type_of_syntax(syntax), compressible=is_plain)


def _one_part(chunks: Chunks, syntax: str) -> BodyParts:
    with closing(chunks):
        yield BodyPart(_media_type(syntax), chunks)


def _joined(parts: BodyParts) -> Chunks:
    with closing(parts):
        yield from chain.from_iterable(part.chunks for part in parts)


def _joined_bits(pixels: Pixels) -> Chunks:
    with closing(pixels):
        decoded = (pixels.decoded(index).pixels for index in range(pixels.count))
        yield from native_value(decoded, pixels.image)


def _require_value(attributes: Attributes, steps: list[int]) -> None:
    for tag, number in zip(steps[::2], steps[1::2], strict=False):
        attributes = next(iter(items_of(attributes, tag)[number:]), {})
    if steps[-1] not in attributes or attributes[steps[-1]].vr == b"SQ":
        raise HTTPException(404, "the instance has no such value")


def _value(reader: InstanceReader, instance: StoredInstance, steps: list[int]) -> Chunks:
    with reader:
        yield from reader.value(instance, steps)
