"""The deep check: what a pack says about its members and previews must be true."""

from collections.abc import Callable

import numpy as np

from transfer_syntax.dataset.parser import STORED_LIMITS
from transfer_syntax.dataset.scan import scan
from transfer_syntax.errors import DatasetError, PackError, require
from transfer_syntax.grouping.facts import owner_of
from transfer_syntax.pack.envelope import Envelope, identifying_attributes
from transfer_syntax.pack.frame_order import GroupDecoder, frames_in_order
from transfer_syntax.pack.manifest import Group, Manifest, preview_digest
from transfer_syntax.pack.members import member_pieces
from transfer_syntax.pixel_format import Frames, PixelFormat, pixel_layout
from transfer_syntax.uids import CLASSIC_CLASSES, ENHANCED_CLASSES


def check_headers(
    manifest: Manifest, envelope: Envelope, header_of: Callable[[int], bytes]
) -> None:
    owners = set()
    for index, (record, layout) in enumerate(manifest.members):
        header = header_of(index)
        try:
            found = scan(header, record.transfer_syntax_uid, STORED_LIMITS)
        except DatasetError as error:
            raise PackError(f"damaged pack: in a member, {error}") from error
        agrees = pixel_layout(record, found, len(header)) == layout
        require(agrees, "a member contradicts its record")
        if index == 0:
            expected = identifying_attributes(found, envelope.version, envelope.uid)
            require(envelope.attributes == expected, "its attributes are not its first member's")
        can_be_dynamic = record.sop_class_uid in CLASSIC_CLASSES | ENHANCED_CLASSES
        require(can_be_dynamic or not manifest.dynamic, "a member's class has no previews")
        owners.add(owner_of(found))
    require(len(owners) == 1, "its members belong to different patients or studies")


def check_pixels(
    manifest: Manifest,
    stored_header_of: Callable[[int], bytes],
    decode: GroupDecoder,
    decode_preview: GroupDecoder,
) -> None:
    unchecked = set(range(len(manifest.groups))) if manifest.dynamic else set()

    def decode_and_compare(number: int) -> Frames:
        cells = decode(number)
        if number in unchecked:
            unchecked.remove(number)
            group = manifest.groups[number]
            _check_previews(group, manifest.pixel_format, cells, decode_preview(number))
        return cells

    # One pass through all members, so that a group that they share is decoded once.
    frames = frames_in_order(
        [place for one in manifest.places for place in one], decode_and_compare
    )
    for index, member in enumerate(manifest.members):
        for _ in member_pieces(member, stored_header_of(index), frames):
            pass


def _check_previews(
    group: Group, pixel_format: PixelFormat, cells: Frames, previews: Frames
) -> None:
    digests = tuple(map(preview_digest, previews))
    require(digests == group.preview_digests, "a preview fails its checksum")
    for acquired, preview in zip(cells[:: group.step], previews, strict=True):
        error = pixel_format.values(acquired).astype(np.int32) - pixel_format.values(preview)
        require(int(abs(error).max()) <= group.preview_bound, "a preview exceeds its stated bound")
