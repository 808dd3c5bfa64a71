"""Rendered resources and thumbnails (PS3.18 8.3.5 and 10.4)."""

import io
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Self

from PIL import Image
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from gmctf_node.archive.errors import ConversionError, DamagedError, TooLargeError
from gmctf_node.archive.reading.pixels import Pixels
from gmctf_node.settings import Right
from gmctf_node.web.context import integer_parameter, selected, session_of
from gmctf_node.web.dicomweb import media
from gmctf_node.web.dicomweb.bulk_data import frame_indices
from gmctf_node.web.dicomweb.links import instance_url, service_url
from gmctf_node.web.dicomweb.multipart import BodyPart, BodyParts, related
from gmctf_node.web.display import WINDOW_FUNCTIONS, Picture, Window
from transfer_syntax.dataset.attributes import parse_numbers
from transfer_syntax.dataset.scan import PREVIEW_SERIES_MARK

LARGEST_VIEWPORT = 4096
LARGEST_ANIMATION = 2**26  # pixels in all frames, which are held at once
THUMBNAIL_SIDE = 128
_JPEG, _PNG, _GIF = "image/jpeg", "image/png", "image/gif"
_DEFAULT_QUALITY = 90
_FRAME_MILLISECONDS = 50
_NO_IMAGE = "only images can be rendered, and there is none here"


@dataclass(frozen=True)
class _Rendering:
    window: Window | None
    size: tuple[int, int] | None
    region: tuple[float | None, ...]  # left, top, width, height; a negative size flips
    quality: int

    @classmethod
    def asked_by(cls, request: Request) -> Self:
        window, viewport = (request.query_params.get(name) for name in ("window", "viewport"))
        size, region = (None, (None,) * 4) if viewport is None else _viewport(viewport)
        quality = integer_parameter(request, "quality", 1, 100) or _DEFAULT_QUALITY
        return cls(None if window is None else _window(window), size, region, quality)

    def images(self, pixels: Pixels, indices: Sequence[int]) -> Iterator[Image.Image]:
        """Where the instance sets no window, the first frame does, or a loop would flicker."""
        window = self.window
        for index in indices:
            picture = Picture.of(pixels, index)
            if not (window or picture.has_own_contrast):
                window = picture.full_range()
            image = self._fitted(Image.fromarray(picture.shown(window)), picture.pixel_aspect)
            yield _marked(image) if pixels.instance.is_preview else image

    def encoded(self, images: Iterator[Image.Image], media_type: str) -> bytes:
        file, first = io.BytesIO(), next(images)
        if media_type == _GIF:
            later = list(images)
            first.save(
                file,
                "GIF",
                save_all=True,
                append_images=later,
                duration=_FRAME_MILLISECONDS,
                loop=0,
            )
        else:
            first.save(file, "JPEG" if media_type == _JPEG else "PNG", quality=self.quality)
        return file.getvalue()

    def _fitted(self, image: Image.Image, pixel_aspect: float) -> Image.Image:
        if self.size is None:
            return image
        left, top = (abs(corner or 0) for corner in self.region[:2])
        width, height = self.region[2] or image.width - left, self.region[3] or image.height - top
        box = left, top, min(image.width, left + abs(width)), min(image.height, top + abs(height))
        columns, rows = box[2] - left, box[3] - top
        if min(columns, rows) < 1:
            raise HTTPException(400, "the region in viewport lies outside the image")
        scale = min(self.size[0] / columns, self.size[1] / (rows * pixel_aspect))
        size = max(1, round(columns * scale)), max(1, round(rows * pixel_aspect * scale))
        image = image.resize(size, Image.Resampling.BICUBIC, box)
        if width < 0:
            image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        return image.transpose(Image.Transpose.FLIP_TOP_BOTTOM) if height < 0 else image


def rendered(request: Request) -> Response:
    """One image, one animation, or a part for each frame."""
    session, rendering, service = (
        session_of(request, Right.RETRIEVE),
        _Rendering.asked_by(request),
        service_url(request),
    )
    wanted = selected(session, request)
    with session.frames() as reader:
        pixels = _first_image(Pixels(reader, instance) for instance in wanted)
        is_one_instance = "instance" in request.path_params
        media_type, multipart = _choose(request, len(_indices(request, pixels)), is_one_instance)
        if not multipart:
            indices = _indices(request, pixels)
            columns, rows = rendering.size or (pixels.image.cell.columns, pixels.image.cell.rows)
            if len(indices) > 1 and len(indices) * columns * rows > LARGEST_ANIMATION:
                raise TooLargeError("the animation is too large: ask for fewer or smaller frames")
            image = rendering.encoded(rendering.images(pixels, indices), media_type)
            return Response(image, media_type=media_type)

    def parts() -> BodyParts:
        with closing(reader):
            for instance in wanted:
                pixels, url = Pixels(reader, instance), instance_url(service, instance)
                indices = _indices(request, pixels)
                for index, image in zip(indices, rendering.images(pixels, indices), strict=True):
                    content = rendering.encoded(iter([image]), media_type)
                    yield BodyPart(media_type, [content], f"{url}/frames/{index + 1}/rendered")

    return related(parts(), media_type, compressible=False)


def thumbnail(request: Request) -> Response:
    """From the middle of a study or series, where the anatomy tends to be, or the next that can."""
    session, rendering = session_of(request, Right.RETRIEVE), _Rendering.asked_by(request)
    rendering = replace(rendering, size=rendering.size or (THUMBNAIL_SIDE, THUMBNAIL_SIDE))
    media_type, _ = _choose(request, 1, True)
    wanted = selected(session, request)
    middle, failure = len(wanted) // 2, None
    with session.frames() as reader:
        for instance in wanted[middle:] + wanted[:middle]:
            try:
                if (pixels := Pixels(reader, instance)).count:
                    images = rendering.images(pixels, _indices(request, pixels)[:1])
                    return Response(rendering.encoded(images, media_type), media_type=media_type)
            except (DamagedError, ConversionError) as error:
                failure = failure or error
    raise failure or HTTPException(406, _NO_IMAGE)


def _first_image(candidates: Iterator[Pixels]) -> Pixels:
    for pixels in candidates:
        if pixels.count:
            return pixels
    raise HTTPException(406, _NO_IMAGE)


def _indices(request: Request, pixels: Pixels) -> Sequence[int]:
    is_listed = "frames" in request.path_params
    return frame_indices(request, pixels) if is_listed else range(pixels.count)


def _choose(request: Request, frames: int, is_one_instance: bool) -> tuple[str, bool]:
    """The media type, and whether the images come as parts."""
    for wanted in media.acceptable(request):
        multipart = wanted.multipart or not is_one_instance
        for offer in (_JPEG, _PNG, _GIF) if multipart or frames == 1 else (_GIF,):
            if wanted.covers(offer):
                return offer, multipart
    offers = f"{_JPEG}, {_PNG} or {_GIF}; several frames as {_GIF} or {media.MULTIPART}"
    raise media.not_acceptable(offers)


def _window(text: str) -> Window:
    fields = text.split(",", 2)
    numbers, function = parse_numbers("\\".join(fields[:2])), (*fields[2:], "linear")[0].lower()
    if len(numbers) != 2 or numbers[1] <= 0 or function not in WINDOW_FUNCTIONS:
        raise HTTPException(400, f"window is CENTER,WIDTH,{'|'.join(WINDOW_FUNCTIONS)}")
    return Window(numbers[0], numbers[1], function)


def _viewport(text: str) -> tuple[tuple[int, int], tuple[float | None, ...]]:
    fields = text.split(",")
    numbers = parse_numbers("\\".join(field or "0" for field in fields))
    is_sound = len(numbers) == len(fields) and 2 <= len(numbers) <= 6
    if not (is_sound and all(1 <= side <= LARGEST_VIEWPORT for side in numbers[:2])):
        form = f"WIDTH,HEIGHT (1 to {LARGEST_VIEWPORT}), then perhaps a region X,Y,WIDTH,HEIGHT"
        raise HTTPException(400, f"viewport is {form}")
    return (int(numbers[0]), int(numbers[1])), (*numbers[2:], None, None, None, None)[:4]


def _marked(image: Image.Image) -> Image.Image:
    """A picture has no attributes to say that it is a preview, so its pixels do."""
    from PIL import ImageDraw, ImageFont  # FreeType is loaded only if it is needed

    font = ImageFont.load_default(max(8, image.width // 26))
    marked = image.copy()
    ImageDraw.Draw(marked).text(
        (2, 1), PREVIEW_SERIES_MARK, "white", font, stroke_width=1, stroke_fill="black"
    )
    return marked
