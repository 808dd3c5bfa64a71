"""What the cine player asks for: a study's stacks, and the frames of one slice.

A slice comes as its frames in a row, each of them

    length of the description (4 bytes, little endian) | description (JSON) | values
"""

import json
from collections.abc import Sequence

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from gmctf_node.archive.model import StoredInstance, View
from gmctf_node.archive.session import Session
from gmctf_node.settings import Right
from gmctf_node.web.context import selected, session_of
from gmctf_node.web.display import Picture
from gmctf_node.web.page.stacks import Layout, lay_out
from gmctf_node.web.pixels import Pixels
from gmctf_node.web.recent import Recent
from gmctf_node.web.streaming import Chunks, Streamed
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import text_of
from transfer_syntax.transcoding.support import ALWAYS_LOSSY_SYNTAXES

_LAYOUTS_KEPT = 8


class Player:
    def __init__(self) -> None:
        # One with unreadable instances would hide their repair.
        self._layouts: Recent[Layout] = Recent(_LAYOUTS_KEPT, lambda made: not made.unreadable)

    def stacks(self, request: Request) -> Response:
        session = session_of(request, Right.RETRIEVE)
        layout = self._layout(session, selected(session, request))
        stacks = [
            vars(stack) | {"slices": [len(loop) for loop in stack.slices]}
            for stack in layout.stacks
        ]
        return JSONResponse(layout._asdict() | {"stacks": stacks})

    def loop(self, request: Request) -> Response:
        """With `preview`, only the frames that have one: none before the study is packed."""
        session, is_preview = session_of(request, Right.RETRIEVE), "preview" in request.query_params
        instances, number = selected(session, request), request.path_params["slice"]
        by_key = {stack.key: stack.slices for stack in self._layout(session, instances).stacks}
        slices = by_key.get(request.path_params["stack"], [])
        if number >= len(slices):
            raise HTTPException(404, "the study has changed; open it again")
        by_uid = {instance.sop_instance_uid: instance for instance in instances}

        def chunks() -> Chunks:
            pixels = None
            with session_of(
                request, Right.RETRIEVE, View.PREVIEW if is_preview else None
            ).frames() as reader:
                for phase, (uid, index) in enumerate(slices[number]):
                    instance = by_uid[uid]
                    preview = reader.preview(instance, index) if is_preview else None
                    if is_preview and preview is None:
                        continue
                    if pixels is None or pixels.instance != instance:
                        pixels = Pixels(reader, instance)
                    yield _frame(pixels, index, phase, preview)

        return Streamed(chunks(), "application/octet-stream")

    def _layout(self, session: Session, instances: Sequence[StoredInstance]) -> Layout:
        """Kept by content, so it outlasts packing and never a change."""

        def read() -> Layout:
            with session.frames() as reader:
                return lay_out(reader, instances)

        return self._layouts.get(frozenset(instance.digest for instance in instances), read)


def _frame(pixels: Pixels, index: int, phase: int, preview: tuple[bytes, int] | None) -> bytes:
    frame = pixels.unpacked(preview[0]) if preview else pixels.decoded(index)
    picture = Picture.of(frame, pixels.image.cell, pixels.attributes_of(index))
    values, window = picture.values, picture.window
    is_lossy = text_of(pixels.attributes, tags.LOSSY_IMAGE_COMPRESSION) == "01"
    description = {
        "phase": phase,
        "shape": values.shape,
        "type": values.dtype.name,
        "slope": picture.slope,
        "intercept": picture.intercept,
        "inverted": picture.inverted,
        "aspect": picture.pixel_aspect,
        "window": window and {"level": window.center, "width": window.width},
        "bound": preview[1] if preview else None,
        "lossy": is_lossy or pixels.syntax in ALWAYS_LOSSY_SYNTAXES,
    }
    encoded = json.dumps(description).encode()
    return len(encoded).to_bytes(4, "little") + encoded + values.tobytes()
