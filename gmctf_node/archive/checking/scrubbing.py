"""Read the files that were checked longest ago, a few at a time, beside any number of nodes."""

from collections.abc import Generator
from itertools import accumulate

from sqlalchemy import select, update

from gmctf_node.archive.checking.file_check import (
    HOLDING_KINDS,
    HOLDS_INSTANCES,
    LISTED_FILES,
    ListedFile,
    Verdict,
    check_file,
    note_checked,
)
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.index.schema import files
from gmctf_node.archive.model import MICROSECONDS, now
from gmctf_node.settings.values import MEBIBYTE

CLAIM_SECONDS = 3600  # then files that were claimed and never read fall due again
_SECONDS_PER_DAY = 86400
_FILES_PER_CLAIM = 32
_SECONDS_OF_READING_PER_CLAIM = 10


def scrub(context: ArchiveContext) -> Generator[tuple[ListedFile, Verdict], None, None]:
    """One file a step, until none is due. The caller sets the pace, and may close it early."""
    age = int(context.settings.jobs.scrub_days * _SECONDS_PER_DAY * MICROSECONDS)
    due_before = now() - age
    while age:
        _distrust_the_future(context)
        due_before = max(0, min(due_before, now() - age))  # the clock may have been set back
        if not (candidates := _longest_unchecked(context, due_before)):
            return
        checked = []
        try:
            for file in _claim(context, candidates, due_before):
                verdict = check_file(context, file).verdict
                if verdict is not Verdict.UNCHECKED:
                    checked.append(file)
                yield file, verdict
        finally:
            note_checked(context, checked)


def _distrust_the_future(context: ArchiveContext) -> None:
    """Files stamped by a clock that was years ahead would go unread until then."""
    tomorrow = now() + _SECONDS_PER_DAY * MICROSECONDS  # the nodes' clocks may differ a little
    is_ahead = HOLDS_INSTANCES, files.c.checked_at > tomorrow
    with context.database.read() as connection:
        if connection.scalar(select(files.c.id).where(*is_ahead).limit(1)) is None:
            return
    with context.database.write("scrub") as connection:
        connection.execute(update(files).where(*is_ahead).values(checked_at=0))


def _longest_unchecked(context: ArchiveContext, due_before: int) -> list[ListedFile]:
    due = LISTED_FILES.where(files.c.checked_at < due_before).order_by(files.c.checked_at)
    with context.database.read() as connection:
        oldest = [
            ListedFile(*row)
            for kind in HOLDING_KINDS  # one by one, as the table's index has them in order
            for row in connection.execute(due.where(files.c.kind == kind).limit(_FILES_PER_CLAIM))
        ]
    oldest = sorted(oldest, key=lambda file: file.checked_at)[:_FILES_PER_CLAIM]
    pace = context.settings.jobs.scrub_mib_per_second * MEBIBYTE
    starts = accumulate((file.size for file in oldest), initial=0)
    return oldest[: sum(start < pace * _SECONDS_OF_READING_PER_CLAIM for start in starts)]


def _claim(
    context: ArchiveContext, candidates: list[ListedFile], due_before: int
) -> list[ListedFile]:
    """Those that no other node has taken since they were listed."""
    are_free = files.c.path.in_([file.path for file in candidates]), files.c.checked_at < due_before
    not_due_for_now = min(now(), due_before + CLAIM_SECONDS * MICROSECONDS)
    claim = update(files).where(*are_free).values(checked_at=not_due_for_now)
    with context.database.write("scrub") as connection:
        claimed = set(connection.scalars(claim.returning(files.c.path)))
    return [file for file in candidates if file.path in claimed]
