"""What the cine player asks for: a study's stacks, and the frames of one slice.

A slice comes as its frames in a row, each of them

    length of the description (4 bytes, little endian) | description (JSON) | values
"""

import json
from collections.abc import Sequence
from threading import Lock

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from gmctf_node.archive.model import StoredInstance, View
from gmctf_node.archive.reading.pixels import Pixels
from gmctf_node.archive.session import Session
from gmctf_node.settings import Right
from gmctf_node.web.context import may, selected, session_of
from gmctf_node.web.display import Picture
from gmctf_node.web.page.stacks import Layout, lay_out
from gmctf_node.web.streaming import Chunks, Streamed, json_response
from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import text_of
from transfer_syntax.transcoding.syntaxes import ALWAYS_LOSSY_SYNTAXES

_LAYOUTS_KEPT = 8


class Player:
    """Serves the page's player, and remembers how the last few studies were laid out."""

    def __init__(self) -> None:
        self._layouts: dict[object, Layout] = {}
        self._lock = Lock()

    def stacks(self, request: Request) -> Response:
        session = _finest_session(request)
        layout = self._layout(session, selected(session, request))
        stacks = [
            vars(stack) | {"slices": [len(loop) for loop in stack.slices]}
            for stack in layout.stacks
        ]
        return json_response(layout._asdict() | {"stacks": stacks, "view": session.view})

    def loop(self, request: Request) -> Response:
        """In a derived `view`, only the frames that it has: none before the study is packed."""
        try:
            view = View(request.query_params.get("view", View.ORIGINAL))
        except ValueError:
            raise HTTPException(400, f"view is one of {', '.join(View)}") from None
        finest, session = _finest_session(request), session_of(request, Right.RETRIEVE, view)
        instances, number = selected(finest, request), request.path_params["slice"]
        by_key = {stack.key: stack.slices for stack in self._layout(finest, instances).stacks}
        slices = by_key.get(request.path_params["stack"], [])
        if number >= len(slices):
            raise HTTPException(404, "the study has changed; open it again")
        by_uid = {instance.sop_instance_uid: instance for instance in instances}

        def chunks() -> Chunks:
            pixels = None
            with session.frames() as reader:
                for phase, (uid, index) in enumerate(slices[number]):
                    if pixels is None or pixels.instance != by_uid[uid]:
                        pixels = Pixels(reader, by_uid[uid])
                    yield _frame(pixels, index, phase, view)

        return Streamed(chunks(), "application/octet-stream")

    def _layout(self, session: Session, instances: Sequence[StoredInstance]) -> Layout:
        """Kept by content, so it outlasts packing and never a change."""
        key = frozenset((i.sop_instance_uid, i.digest, i.patient_key) for i in instances)
        if layout := self._layouts.get(key):
            return layout
        with session.frames() as reader:
            layout = lay_out(reader, instances)
        if not layout.unreadable:  # or it would hide their repair
            with self._lock:
                self._layouts = dict([*self._layouts.items(), (key, layout)][-_LAYOUTS_KEPT:])
        return layout


def _finest_session(request: Request) -> Session:
    """A user who has only the previews learns nothing of the rest of a study."""
    view = View.ORIGINAL if may(request, Right.RETRIEVE) else View.PREVIEW
    return session_of(request, Right.RETRIEVE, view)


def _frame(pixels: Pixels, index: int, phase: int, view: View) -> bytes:
    derived = None
    if view is not View.ORIGINAL and not (derived := pixels.derived(index, view)):
        return b""
    substitute, bound = derived or (None, None)
    picture = Picture.of(pixels, index, substitute)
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
        "bound": bound,
        "lossy": is_lossy or pixels.syntax in ALWAYS_LOSSY_SYNTAXES,
    }
    encoded = json.dumps(description).encode()
    return len(encoded).to_bytes(4, "little") + encoded + values.tobytes()
