"""WADO-RS (PS3.18 10.4) for frames, and for the values that metadata links to."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain, islice
from urllib.parse import quote

from pydicom.uid import JPEG2000Lossless, JPEGLSLossless
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.frame_reader import LEFT_OUT
from gmctf_node.archive.session import Session
from gmctf_node.settings import Right
from gmctf_node.web.context import selected, session_of
from gmctf_node.web.dicomweb import media
from gmctf_node.web.dicomweb.links import instance_url, service_url
from gmctf_node.web.dicomweb.media import MediaRange
from gmctf_node.web.dicomweb.multipart import BodyPart, BodyParts, related
from gmctf_node.web.pixels import Pixels, converting
from gmctf_node.web.streaming import Chunks, Streamed
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attribute, Attributes, items_of
from transfer_syntax.dataset.encoding import EXPLICIT_LITTLE_ENDIAN
from transfer_syntax.transcoding.source import Source

_FRAME_LIST = re.compile(r"[0-9]{1,9}(,[0-9]{1,9})*")
_ATTRIBUTE_PATH = re.compile(r"([0-9A-Fa-f]{8}/[0-9]{1,9}/)*[0-9A-Fa-f]{8}")
_CONVERSIONS = (EXPLICIT_LITTLE_ENDIAN, JPEGLSLossless, JPEG2000Lossless)


def frames(request: Request) -> Response:
    session = session_of(request, Right.RETRIEVE)
    instance = selected(session, request)[0]
    with session.frames() as reader:
        pixels = Pixels(reader, instance)
    indices = frame_indices(request, pixels)
    wanted, syntax = _choose(request, pixels, len(indices))
    return _respond(wanted, syntax, _frame_parts(request, pixels, indices, syntax))


def value(request: Request) -> Response:
    session = session_of(request, Right.RETRIEVE)
    instance, path = selected(session, request)[0], request.path_params["attribute"]
    if not _ATTRIBUTE_PATH.fullmatch(path):
        raise HTTPException(400, "the path of an attribute is TAG, or TAG/ITEM/TAG and so on")
    with session.frames() as reader:
        pixels = Pixels(reader, instance)
        is_pixel_data = path.upper() == f"{tags.PIXEL_DATA:08X}"
        attributes = (
            pixels.attributes if is_pixel_data else reader.attributes(instance, trailing=True)
        )
    attribute = _follow(attributes, path.split("/"))
    if is_pixel_data:
        return _pixel_data(request, session, pixels)
    if attribute.fragments is LEFT_OUT:
        return _octets(request, _long_value(session, instance, int(path, 16)))
    if attribute.fragments:
        raise HTTPException(406, "a compressed icon comes only with its instance")
    return _octets(request, (chunk for chunk in [attribute.value]))


def frame_indices(request: Request, pixels: Pixels) -> list[int]:
    """The frames that the path lists, from 0."""
    if not _FRAME_LIST.fullmatch(request.path_params["frames"]):
        raise HTTPException(400, "frames are listed by number, from 1, with commas between")
    numbers = [int(number) for number in request.path_params["frames"].split(",")]
    if not all(1 <= number <= pixels.count for number in numbers):
        raise HTTPException(404, f"no such frame: the instance has {pixels.count}")
    return [number - 1 for number in numbers]


def _pixel_data(request: Request, session: Session, pixels: Pixels) -> Response:
    """Compressed frames are a part each. Uncompressed pixels and a video are one part."""
    is_video = media.type_of_syntax(pixels.syntax).startswith("video/")
    wanted, syntax = _choose(request, pixels, 1)
    if syntax != EXPLICIT_LITTLE_ENDIAN and not is_video:
        wanted, syntax = _choose(request, pixels, pixels.count)
        return _respond(wanted, syntax, _frame_parts(request, pixels, range(pixels.count), syntax))
    if is_video or not pixels.is_compressed:
        chunks = _long_value(session, pixels.instance, tags.PIXEL_DATA)
    else:
        chunks = _joined(_frame_parts(request, pixels, range(pixels.count), syntax))
    return _respond(wanted, syntax, _one_part(chunks, syntax))


def _choose(request: Request, pixels: Pixels, parts: int) -> tuple[MediaRange, str]:
    if not pixels.is_compressed and (obstacle := pixels.obstacle(EXPLICIT_LITTLE_ENDIAN)):
        raise HTTPException(406, obstacle)
    own = pixels.syntax if pixels.is_compressed else EXPLICIT_LITTLE_ENDIAN
    offers = [own, *(s for s in _CONVERSIONS if s != own and not pixels.obstacle(s))]
    for wanted in media.acceptable(request):
        if wanted.multipart is False and parts > 1:
            continue
        if wanted.syntax == media.AS_STORED and wanted.covers(media.OCTETS):
            return wanted, own  # how viewers ask for whatever is cheapest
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
            frame = pixels.recoded(index, syntax)
            yield BodyPart(_media_type(syntax), [frame], f"{url}/frames/{index + 1}")


def _octets(request: Request, chunks: Chunks) -> Response:
    for wanted in media.acceptable(request):
        if wanted.covers(media.OCTETS):
            syntax = EXPLICIT_LITTLE_ENDIAN
            return _respond(wanted, syntax, _one_part(chunks, syntax))
    raise media.not_acceptable(f'{media.MULTIPART}; type="{media.OCTETS}"')


def _respond(wanted: MediaRange, syntax: str, parts: BodyParts) -> Response:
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


def _follow(attributes: Attributes, steps: list[str]) -> Attribute:
    for tag, number in zip(steps[::2], steps[1::2], strict=False):
        attributes = next(iter(items_of(attributes, int(tag, 16))[int(number) :]), {})
    attribute = attributes.get(int(steps[-1], 16))
    if attribute is None or attribute.vr == b"SQ":
        raise HTTPException(404, "the instance has no such value")
    return attribute


def _long_value(session: Session, instance: StoredInstance, tag: int) -> Chunks:
    """Ends only once the whole instance has proved intact."""
    with session.retrieve([instance]) as retrieval:
        chunks = retrieval.read(instance, instance.transfer_syntax_uid)
        with converting():
            source = Source(chunks, instance.transfer_syntax_uid)
            while bulk := source.attributes_until_bulk()[1]:
                content: Iterator[bytes] = source.value(bulk)
                if bulk.encapsulated:
                    content = islice(source.fragments(), 1, None)
                if bulk.tag == tag:
                    yield from content
                deque(content, maxlen=0)
        deque(chunks, maxlen=0)
