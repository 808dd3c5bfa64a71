"""Quick looks have no rows: queries and retrieves are answered from those of their previews."""

import re
from collections.abc import Mapping
from dataclasses import replace

from gmctf_node.archive.index.matching import alternatives, is_universal
from gmctf_node.archive.index.search import BOUND
from gmctf_node.archive.model import Key, Match, StoredInstance
from transfer_syntax.preview.quick import QUICK_SYNTAX, QuickLook, preview_uid_of

_UIDS = ("SeriesInstanceUID", "SOPInstanceUID")
_SIDES = ("Rows", "Columns")
_NOTHING = "-"  # is no preview's UID or size


class QuickLooks:
    """Translates one request's keys for the previews, and their answers back."""

    def __init__(self, look: QuickLook, keys: Mapping[str, Key]) -> None:
        self._look, self._keys = look, keys
        self._asked = {
            keyword: {value.strip() for value in alternatives(key, is_list=keyword in _UIDS)}
            for keyword, key in keys.items()
            if keyword in _UIDS + _SIDES and not is_universal(key)
        }

    @property
    def preview_keys(self) -> dict[str, Key]:
        keys = {**self._keys, BOUND: ""}
        for keyword, values in self._asked.items():
            sources = map(self._source_uids if keyword in _UIDS else self._source_sides, values)
            keys[keyword] = tuple(source for some in sources for source in some)
        return keys

    def matches(self, previews: list[Match]) -> list[Match]:
        found = (self._match(preview) for preview in previews)
        return [match for match in found if self._is_asked(*(match.get(key) for key in _UIDS))]

    def instances(self, previews: list[StoredInstance]) -> list[StoredInstance]:
        found = (
            replace(
                preview,
                series_instance_uid=self._look.series_uid(preview.series_instance_uid),
                sop_instance_uid=self._look.instance_uid(
                    preview.sop_instance_uid, preview.bound or 0
                ),
                transfer_syntax_uid=QUICK_SYNTAX,
            )
            for preview in previews
        )
        return [
            each
            for each in found
            if self._is_asked(each.series_instance_uid, each.sop_instance_uid)
        ]

    def _match(self, preview: Match) -> Match:
        match = dict(preview)
        bound = int(str(match.pop(BOUND, 0) or 0))
        for keyword, value in match.items():
            if keyword == "SeriesInstanceUID":
                match[keyword] = self._look.series_uid(str(value))
            elif keyword == "SOPInstanceUID":
                match[keyword] = self._look.instance_uid(str(value), bound)
            elif keyword in _SIDES:
                match[keyword] = str(self._look.side(int(str(value))))
            elif keyword == "AvailableTransferSyntaxUID":
                match[keyword] = QUICK_SYNTAX
        return match

    def _is_asked(self, *uids: object) -> bool:
        """A UID from other settings names other pixels, though of the same preview."""
        return all(
            uid is None or uid in self._asked.get(keyword, (uid,))
            for keyword, uid in zip(_UIDS, uids, strict=True)
        )

    @staticmethod
    def _source_uids(uid: str) -> list[str]:
        is_invalid = not uid or "*" in uid or "?" in uid  # stays, to be refused as in any view
        return [uid if is_invalid else preview_uid_of(uid) or _NOTHING]

    def _source_sides(self, side: str) -> list[str]:
        if not re.fullmatch("[0-9]{1,5}", side):
            return [_NOTHING]
        largest = int(side) * self._look.reduction
        return [str(largest - less) for less in range(self._look.reduction)]
