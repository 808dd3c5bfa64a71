"""Which files a round of packing is to replace, and which it must leave for later."""

from dataclasses import dataclass
from enum import Enum, auto

from sqlalchemy import Connection, and_, false, func, or_, select

from gmctf_node.archive.index.matching import Condition
from gmctf_node.archive.index.schema import IS_ORIGINAL, files, instances, series
from gmctf_node.archive.model import MICROSECONDS, FileKind, now
from gmctf_node.settings.model import Recompress

LONGEST_RETRY_SECONDS = 3600
_SECONDS_PER_DAY = 86400
_FILES_IN_SERIES = files.join(instances).join(series)
_IS_SOUND_ORIGINAL = and_(files.c.damage.is_(None), IS_ORIGINAL)
_IS_WAITING = and_(files.c.kind == FileKind.SPOOL, files.c.damage.is_(None))


class Goal(Enum):
    QUIET = auto()  # the series in the spool that have received nothing for a while
    WAITING = auto()  # the whole spool
    MOVE = auto()  # old packs in another profile than `move_to_profile`
    REPACK = auto()  # all that would be stored otherwise if it arrived today


@dataclass(frozen=True)
class Round:
    """One pass through the archive.

    A time further ahead than any wait was noted before the clock stepped back, and delays nothing.
    """

    goal: Goal
    settings: Recompress

    @property
    def is_thorough(self) -> bool:
        """Someone waits for the result: earlier failures are retried, other packers awaited."""
        return self.goal in (Goal.WAITING, Goal.REPACK)

    def profile_for(self, received_at: int) -> str:
        is_old = self.goal is Goal.REPACK and received_at <= self._move_before
        moves = is_old or self.goal is Goal.MOVE
        return self.settings.move_to_profile if moves else self.settings.profile

    @property
    def may_regroup(self) -> Condition:
        """The instances that are planned anew in a study that has any due."""
        if self.goal is Goal.REPACK:
            return _IS_SOUND_ORIGINAL
        return and_(_IS_SOUND_ORIGINAL, files.c.kind != FileKind.WHOLE)

    def due_by_study(self, connection: Connection) -> dict[int, int]:
        """The number of due instances in each study that has any."""
        busy = select(instances.c.series_id).select_from(files.join(instances))
        is_quiet = series.c.id.not_in(busy.where(self._is_recent).correlate(None))
        counts = select(series.c.study_id, func.count()).select_from(_FILES_IN_SERIES)
        counts = counts.where(self._is_ready, is_quiet).group_by(series.c.study_id)
        return dict(connection.execute(counts).all())

    def due_and_held(self, connection: Connection, study_id: int) -> tuple[set[str], set[str]]:
        # As columns: as conditions they would lead SQLite through the whole spool for each study.
        facts = self._is_ready.label("ready"), self._is_recent.label("recent")
        statement = select(files.c.path, series.c.id, _IS_WAITING.label("waiting"), *facts)
        rows = connection.execute(
            statement.select_from(_FILES_IN_SERIES).where(series.c.study_id == study_id)
        ).all()
        busy = {row.id for row in rows if row.recent}
        due = {row.path for row in rows if row.ready and row.id not in busy}
        return due, {row.path for row in rows if row.waiting} - due

    @property
    def _is_recent(self) -> Condition:
        if self.goal is not Goal.QUIET:
            return false()
        present, quiet = now(), int(self.settings.quiet_seconds * MICROSECONDS)
        is_near = files.c.received_at.between(present - quiet + 1, present + quiet)
        return and_(files.c.kind == FileKind.SPOOL, is_near)

    @property
    def _is_ready(self) -> Condition:
        if self.is_thorough:
            return self._is_wanted
        present = now()
        pause = files.c.retry_at.between(present, present + LONGEST_RETRY_SECONDS * MICROSECONDS)
        return and_(self._is_wanted, or_(files.c.retry_at.is_(None), ~pause))

    @property
    def _is_wanted(self) -> Condition:
        if self.goal is Goal.REPACK:
            return _IS_SOUND_ORIGINAL
        if self.goal is not Goal.MOVE:
            return _IS_WAITING
        return and_(
            files.c.kind == FileKind.PACK,
            files.c.profile != self.settings.move_to_profile,
            files.c.received_at <= self._move_before,
            _IS_SOUND_ORIGINAL,
        )

    @property
    def _move_before(self) -> int:
        days = self.settings.move_after_days
        return -1 if days is None else now() - int(days * _SECONDS_PER_DAY * MICROSECONDS)
