"""Check every file of the archive now."""

from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

from sqlalchemy import func, select

from gmctf_node.archive.checking.file_check import (
    HOLDS_INSTANCES,
    LISTED_FILES,
    ListedFile,
    Verdict,
    check_file,
    note_checked,
)
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.index.matching import Condition
from gmctf_node.archive.index.schema import IS_ORIGINAL, files, hierarchy, instances, studies
from gmctf_node.archive.model import FileKind
from gmctf_node.errors import NodeError
from gmctf_node.progress import Progress, unwatched

_PAGE = 200


@dataclass(frozen=True)
class Damage:
    """A file that is marked as damaged or unreadable, and whose instances it holds."""

    path: str
    cause: str
    studies: list[str]  # empty if what the file holds cannot be told
    instances: int

    @property
    def kind(self) -> str:
        """As `status` names it. A file that is merely unreadable may be sound."""
        return "damaged" if self.studies else "unreadable"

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
    unchecked: dict[str, str] = field(default_factory=dict)  # by path, how the machine failed


def verify(
    context: ArchiveContext,
    *,
    deep: bool = False,
    study_uids: Collection[str] = (),
    progress: Progress = unwatched,
) -> VerifyReport:
    """With `deep`, packs are decoded too. Run recovery first, or unknown files are passed over."""
    scope = [_holds_any_of(context, study_uids)] if study_uids else []
    with context.database.read() as connection:
        total = connection.scalar(select(func.count(files.c.id)).where(HOLDS_INSTANCES, *scope))
    report = VerifyReport()
    with ThreadPoolExecutor(context.decoders.size) as threads:
        for page in _pages(context, scope):
            findings = threads.map(partial(check_file, context, deep=deep), page)
            for file, (verdict, cause) in zip(page, findings, strict=True):
                if verdict is Verdict.UNCHECKED:
                    report.unchecked[file.path] = cause
                elif verdict is not Verdict.GONE:
                    report.files += 1
                    report.bytes += file.size
                if verdict is Verdict.HEALED:
                    report.healed.append(file.path)
                progress(report.files, max(report.files, total or 0))
            note_checked(context, [file for file in page if file.path not in report.unchecked])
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
    uid = studies.c.study_instance_uid
    are_named = uid.in_([each for each in study_uids if each.isprintable()]), ~studies.c.preview
    with context.database.read() as connection:
        if absent := set(study_uids).difference(connection.scalars(select(uid).where(*are_named))):
            raise NodeError(f"the archive holds no study {min(absent)!r}")
    return files.c.id.in_(select(instances.c.file_id).select_from(hierarchy).where(*are_named))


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
