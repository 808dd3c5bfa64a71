"""Quick looks: a preview's frames with larger pixels, in near-lossless JPEG-LS."""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

from transfer_syntax.dataset import tags
from transfer_syntax.dataset.attributes import Attributes, text_attribute, text_of
from transfer_syntax.dataset.encoding import EXPLICIT, NO_VR, UNDEFINED_LENGTH
from transfer_syntax.dataset.parser import parse
from transfer_syntax.dataset.serialiser import serialise
from transfer_syntax.dataset.streams import in_chunks
from transfer_syntax.pixel_format import Frames, PixelFormat
from transfer_syntax.preview.marks import stated_bound
from transfer_syntax.preview.quick_header import describe_quick_look
from transfer_syntax.preview.quick_pixels import LARGEST_NEAR, Coarsening, reduced_side
from transfer_syntax.transcoding.syntaxes import JPEG_LS_NEAR_LOSSLESS
from transfer_syntax.uids import DERIVED_UID_LENGTH, is_preview_uid

QUICK_SYNTAX = JPEG_LS_NEAR_LOSSLESS
"""A quick look's pixels are what this syntax decodes to. Convert from it to any other."""

_PIXELS_START = EXPLICIT.head(tags.PIXEL_DATA, b"OB", UNDEFINED_LENGTH)
_NO_OFFSETS = EXPLICIT.head(tags.ITEM, NO_VR, 0)  # One fragment for each frame needs none.
_PIXELS_END = EXPLICIT.head(tags.SEQUENCE_END, NO_VR, 0)


@dataclass(frozen=True)
class QuickLook:
    """How previews become quick looks, and which UIDs those get.

    A UID is the preview's, followed by all else that decides the pixels.
    """

    reduction: int = 2
    """Rows and columns are divided by this."""
    tolerance: int | None = None
    """JPEG-LS's NEAR. With None it is each preview's error bound."""

    def series_uid(self, preview_series_uid: str) -> str:
        tolerance = "" if self.tolerance is None else f"{self.tolerance:03}"
        return f"{preview_series_uid}.{self.reduction}{tolerance}"

    def instance_uid(self, preview_uid: str, preview_bound: int) -> str:
        """A frame that is packed again can keep its pixels and UID, yet state another bound."""
        return f"{self.series_uid(preview_uid)}.{self.near(preview_bound)}"

    def near(self, preview_bound: int) -> int:
        return min(preview_bound, LARGEST_NEAR) if self.tolerance is None else self.tolerance

    def side(self, preview_side: int) -> int:
        """Rows or Columns."""
        return reduced_side(preview_side, self.reduction)

    def of(self, preview_header: bytes) -> "QuickInstance":
        """From what `Pack.preview_header` gives."""
        return QuickInstance(self, parse(preview_header, EXPLICIT))


def preview_uid_of(quick_uid: str) -> str:
    """The UID of the preview, or of its series, that a quick look's starts with; else ""."""
    head, suffix = quick_uid[:DERIVED_UID_LENGTH], quick_uid[DERIVED_UID_LENGTH:]
    return head if suffix.startswith(".") and is_preview_uid(head) else ""


class QuickInstance:
    """The quick look of one preview. Its header needs no pixels."""

    def __init__(self, look: QuickLook, preview: Attributes) -> None:
        text, preview_bound = partial(text_of, preview), stated_bound(preview)
        self._attributes = preview
        self._coarsening = Coarsening(
            PixelFormat.described_by(text), look.reduction, look.near(preview_bound)
        )
        self.sop_instance_uid = look.instance_uid(text(tags.SOP_INSTANCE_UID), preview_bound)
        self.series_instance_uid = look.series_uid(text(tags.SERIES_INSTANCE_UID))
        self.bound = preview_bound + self._coarsening.added_error
        """How far a pixel can be from the mean of its block in the acquired frame."""

    def header(self) -> bytes:
        """The data set without its frames."""
        return self._before_frames + _PIXELS_END

    def frame(self, preview_cells: Frames, run: Callable[..., bytes] = operator.call) -> bytes:
        """One frame as a JPEG-LS stream. `run` may call the encoder in another process."""
        return run(self._coarsening.encode, preview_cells)

    def read(
        self, preview_frames: Iterable[Frames], run: Callable[..., bytes] = operator.call
    ) -> Iterator[bytes]:
        """The data set, from the cells of each of the preview's frames."""
        return in_chunks(self._pieces(self.frame(cells, run) for cells in preview_frames))

    def _pieces(self, streams: Iterable[bytes]) -> Iterator[bytes]:
        yield self._before_frames
        for stream in streams:
            yield EXPLICIT.head(tags.ITEM, NO_VR, len(stream)) + stream
        yield _PIXELS_END

    @cached_property
    def _before_frames(self) -> bytes:
        attributes = self._attributes
        del attributes[tags.PIXEL_DATA]
        describe_quick_look(attributes, self._coarsening)
        attributes[tags.SOP_INSTANCE_UID] = text_attribute(b"UI", self.sop_instance_uid)
        attributes[tags.SERIES_INSTANCE_UID] = text_attribute(b"UI", self.series_instance_uid)
        return serialise(attributes, EXPLICIT) + _PIXELS_START + _NO_OFFSETS
