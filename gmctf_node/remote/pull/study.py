"""Pull what is missing of one study. The archive itself is the record of what has come."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial

from gmctf_node.archive.session import Session
from gmctf_node.dimse.errors import LinkError
from gmctf_node.remote.listing import Series, StudyListing
from gmctf_node.remote.pull.transfer import Transfer, Wanted
from gmctf_node.remote.requests import uid_lists
from gmctf_node.remote.server import Server

_BREAKS_BEFORE_ASKING_SINGLY = 2  # in a row, with nothing gained
_MOST_BREAKS_OF_AN_INSTANCE = 2


class StudyPull:
    """Compares one study here and in the source, and closes the gap."""

    def __init__(
        self, server: Server, session: Session, uid: str, listing: StudyListing, stated: int
    ) -> None:
        """`stated` is the number of instances that the source gave for the study, or 0."""
        self._server, self._session, self._uid, self._series = server, session, uid, listing.series
        self._listed = sum(series.instances for series in listing.series)
        self.expected = max(stated, self._listed + listing.is_cut)
        self._fruitless_breaks, self._asks_singly = 0, False
        self._breaks: Counter[str] = Counter()  # by SOP Instance UID, when asked for singly

    def held(self) -> int:
        """Of the source's instances. What only this archive has makes up for none of them."""
        by_series = self._held_by_series()
        count = sum(_held_of(series, by_series.pop(series.uid, set())) for series in self._series)
        return count + min(self.expected - self._listed, sum(map(len, by_series.values())))

    def run(self, transfer: Transfer) -> None:
        """An archive may fail a whole request for one instance, or hold one only in lossy form."""
        for singly, lossy in (False, False), (True, False), (True, True):
            self._asks_singly |= singly
            self._server.despite_breaks(partial(self._round, transfer, lossy), self._gained)

    def _gained(self) -> tuple[int, ...]:
        return self.held(), self._asks_singly, self._breaks.total()

    def _round(self, transfer: Transfer, lossy: bool) -> None:
        before = self.held()
        for wanted in self._missing():
            associations = self._server.associations
            try:
                transfer.retrieve(wanted, lossy=lossy)
            except LinkError as error:
                if self._server.associations > associations:  # else the source is simply away
                    self._note_break(wanted, has_gained=self.held() > before)
                    transfer.causes.add(str(error))
                raise

    def _note_break(self, wanted: Wanted, has_gained: bool) -> None:
        """An archive may break off at one instance each time; that must not cost the others."""
        if not self._asks_singly:
            self._fruitless_breaks = 0 if has_gained else self._fruitless_breaks + 1
            self._asks_singly = self._fruitless_breaks >= _BREAKS_BEFORE_ASKING_SINGLY
        elif uid := wanted.keys.get("SOPInstanceUID"):
            self._breaks[uid] += 1

    def _missing(self) -> Iterator[Wanted]:
        study = {"StudyInstanceUID": self._uid}
        held = self._held_by_series()
        for series in self._series:
            yield from self._missing_of(series, study, held[series.uid])
        if self.expected > self._listed and self.held() < self.expected:
            known = {each for series in self._series for each in series.classes.values()}
            yield Wanted("STUDY", study, frozenset({"", *known}))

    def _missing_of(
        self, series: Series, study: dict[str, str], held: set[str]
    ) -> Iterator[Wanted]:
        if _held_of(series, held) == series.instances:
            return
        keys = study | {"SeriesInstanceUID": series.uid}
        classes = frozenset(series.classes.values() or [""])
        missing = [uid for uid in series.classes if uid not in held]
        if self._asks_singly:
            lists = [[uid] for uid in missing if self._breaks[uid] < _MOST_BREAKS_OF_AN_INSTANCE]
        else:
            lists = list(uid_lists(missing)) if held else []
        for uids in lists:
            yield Wanted("IMAGE", keys | {"SOPInstanceUID": "\\".join(uids)}, classes)
        if not series.is_listed_whole or not (held or self._asks_singly):
            yield Wanted("SERIES", keys, classes)

    def _held_by_series(self) -> defaultdict[str, set[str]]:
        """A damaged instance does not count, so pulling it again repairs it."""
        held = defaultdict(set)
        for instance in self._session.select({"StudyInstanceUID": self._uid}):
            if not instance.damage:
                held[instance.series_instance_uid].add(instance.sop_instance_uid)
        return held


def _held_of(series: Series, held: set[str]) -> int:
    unlisted = min(len(held - series.classes.keys()), series.instances - len(series.classes))
    return len(held & series.classes.keys()) + unlisted
