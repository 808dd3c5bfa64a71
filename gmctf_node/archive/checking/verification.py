"""Check every file of the archive now."""

from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

from sqlalchemy import func, select

from gmctf_node.archive.checking.inspection import (
    HOLDS_INSTANCES,
    LISTED_FILES,
    ListedFile,
    Verdict,
    inspect,
    note_checked,
)
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.index.catalog import IS_ORIGINAL
from gmctf_node.archive.index.matching import Condition
from gmctf_node.archive.index.schema import files, hierarchy, instances, studies
from gmctf_node.archive.maintenance.selection import Selection
from gmctf_node.archive.model import FileKind

_PAGE = 200


@dataclass(frozen=True)
class Damage:
    path: str
    cause: str
    studies: list[str]  # empty if what the file holds cannot be told
    instances: int

    def __str__(self) -> str:
        if not self.studies:
            return f"{self.path} (contents unknown): {self.cause}"
        whose = f"{self.instances} instances of study {', '.join(self.studies)}"
        return f"{self.path} ({whose}): {self.cause}"


@dataclass
class VerifyReport:
    files: int = 0
    bytes: int = 0
    healed: list[str] = field(default_factory=list)
    damaged: list[Damage] = field(default_factory=list)


def verify(
    context: ArchiveContext,
    *,
    deep: bool = False,
    study_uids: Collection[str] = (),
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> VerifyReport:
    """With `deep`, packs are decoded too. Run recovery first, or unknown files are passed over."""
    scope = [_holds_any_of(context, study_uids)] if study_uids else []
    with context.database.read() as connection:
        total = connection.scalar(select(func.count(files.c.id)).where(HOLDS_INSTANCES, *scope))
    report = VerifyReport()
    with ThreadPoolExecutor(context.decoders.size) as threads:
        for page in _pages(context, scope):
            verdicts = threads.map(partial(inspect, context, deep=deep), page)
            for file, verdict in zip(page, verdicts, strict=True):
                if verdict is not Verdict.GONE:
                    report.files += 1
                    report.bytes += file.size
                if verdict is Verdict.HEALED:
                    report.healed.append(file.path)
                progress(report.files, max(report.files, total or 0))
            note_checked(context, page)
    report.damaged = list_damage(context, *scope)
    return report


def list_damage(context: ArchiveContext, *scope: Condition) -> list[Damage]:
    """Every file that is marked as damaged or unreadable."""
    marked = LISTED_FILES.where(files.c.damage.is_not(None), files.c.kind != FileKind.DISCARDED)
    uid = studies.c.study_instance_uid
    by_study = select(uid, func.count()).select_from(hierarchy).where(IS_ORIGINAL).group_by(uid)
    found = []
    with context.database.read() as connection:
        for file in connection.execute(marked.where(*scope).order_by(files.c.path)).all():
            counts = dict(connection.execute(by_study.where(instances.c.file_id == file.id)).all())
            found.append(Damage(file.path, file.damage, sorted(counts), sum(counts.values())))
    return found


def _holds_any_of(context: ArchiveContext, study_uids: Collection[str]) -> Condition:
    selection = Selection(tuple(study_uids))
    with context.database.read() as connection:
        selection.resolve(connection)
    holders = select(instances.c.file_id).select_from(hierarchy).where(*selection.conditions)
    return files.c.id.in_(holders)


def _pages(context: ArchiveContext, scope: list[Condition]) -> Iterator[list[ListedFile]]:
    """In the order of listing, so a pack that replaces files not yet read is still to come."""
    in_order = LISTED_FILES.where(HOLDS_INSTANCES, *scope).order_by(files.c.id).limit(_PAGE)
    last_id = 0
    while True:
        with context.database.read() as connection:
            rows = connection.execute(in_order.where(files.c.id > last_id))
            page = [ListedFile(*row) for row in rows]
        if not page:
            return
        yield page
        last_id = page[-1].id
