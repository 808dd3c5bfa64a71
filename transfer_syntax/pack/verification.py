"""The deep check: what a pack says about its members and previews must be true."""

from collections import deque
from collections.abc import Callable
from contextlib import closing

import numpy as np

from transfer_syntax.dataset.parser import STORED_LIMITS
from transfer_syntax.dataset.scan import scan
from transfer_syntax.errors import DatasetError, PackError, require
from transfer_syntax.grouping.facts import owner_of
from transfer_syntax.pack.envelope import Envelope, identifying_attributes
from transfer_syntax.pack.frame_order import frames_in_order, groups_needed
from transfer_syntax.pack.layers import (
    Layers,
    decode_cells,
    decode_cells_and_previews,
    rebuild_items,
)
from transfer_syntax.pack.manifest import Group, Manifest, frame_digest
from transfer_syntax.pack.members import frame_bytes, member_pieces
from transfer_syntax.pack.threads import in_order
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
        agrees = pixel_layout(record, found, header) == layout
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
    layers_of: Callable[[int], Layers],
    threads: int,
) -> None:
    """One pass through all members, so that a group that they share is decoded once."""

    def prove(number: int) -> list[bytes]:
        return _proved_frames(manifest, manifest.groups[number], layers_of(number))

    places = [place for one in manifest.places for place in one]
    order = groups_needed(places)
    coming = deque(order)
    with closing(in_order(prove, order, threads)) as proved:

        def next_or_again(number: int) -> list[bytes]:
            if not coming or coming[0] != number:
                return prove(number)
            coming.popleft()
            return next(proved)

        frames = frames_in_order(places, next_or_again)
        for index, member in enumerate(manifest.members):
            deque(member_pieces(member, stored_header_of(index), frames), maxlen=0)


def _proved_frames(manifest: Manifest, group: Group, layers: Layers) -> list[bytes]:
    """Each frame as it stands in its member, once the group's own claims have proved true."""
    if manifest.dynamic:
        cells, previews = decode_cells_and_previews(manifest, group, layers)
        _check_previews(group, manifest.pixel_format, cells, previews)
    else:
        cells = decode_cells(manifest, group, layers)
    for slot, frame in enumerate(cells):
        group.checked(slot, frame)
    rebuilt = rebuild_items(manifest, group, cells, layers.framing)
    return [
        items or frame_bytes(manifest.members[member].layout, frame)
        for items, (member, _), frame in zip(rebuilt, group.frames, cells, strict=True)
    ]


def _check_previews(
    group: Group, pixel_format: PixelFormat, cells: Frames, previews: Frames
) -> None:
    digests = tuple(map(frame_digest, pixel_format.cells(previews)))
    require(digests == group.preview_digests, "a preview fails its checksum")
    for acquired, preview in zip(cells[:: group.step], previews, strict=True):
        error = pixel_format.values(acquired).astype(np.int32) - preview
        require(int(abs(error).max()) <= group.preview_bound, "a preview exceeds its stated bound")
