"""Pack what is due in one study. A job that fails leaves its files as they are, and no others."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from sqlalchemy import update

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import ArchiveError, DamagedError, UnavailableError
from gmctf_node.archive.index import lookup
from gmctf_node.archive.index.schema import files, series
from gmctf_node.archive.model import MICROSECONDS, FileKind, StoredInstance, now
from gmctf_node.archive.packing import tasks, unpacking
from gmctf_node.archive.packing.backlog import LONGEST_RETRY_SECONDS, Round
from gmctf_node.archive.packing.cores import Cores
from gmctf_node.archive.packing.plan import (
    Job,
    KeptWhole,
    Output,
    Surveyed,
    plan_jobs,
    with_threads,
)
from gmctf_node.archive.packing.survey import Finding, survey
from gmctf_node.archive.packing.switch import OvertakenError, note_kept_whole, switch
from gmctf_node.archive.storage.directory import PACKS, SPOOL, Draft
from gmctf_node.archive.storage.faults import OTHER_CONTENT, VanishedError
from gmctf_node.archive.storage.stored_file import Contents
from gmctf_node.archive.workers.pool import WorkerPool
from gmctf_node.errors import cause_of

logger = logging.getLogger(__name__)

SHORT_RETRY_SECONDS = 15  # after a full disk, which mends itself
_FILES_PER_SURVEY = 32


@dataclass(frozen=True)
class JobResult:
    instances: int  # of those that were due
    bytes_before: int = 0
    bytes_after: int = 0
    failure: str | None = None
    is_up_to_date: bool = False


@dataclass(frozen=True)
class StudyPacker:
    """Takes one study through survey, plan, writing and switch."""

    context: ArchiveContext
    workers: WorkerPool
    cores: Cores
    jobs: Executor
    round: Round
    report: Callable[[JobResult], None]

    def pack(self, study_id: int) -> bool:
        """False if the study changed meanwhile, so that it is worth another try."""
        if self.round.settings.unpack_compressed:
            self._unpack_compressed(study_id)
        instances, due, held = self._snapshot(study_id)
        try:
            jobs = plan_jobs(self._survey(instances, due), self.round, due, held)
        except OvertakenError:
            return False
        except Exception as error:
            self._fail([each for each in instances if each.path in due], error)
            return True
        jobs = with_threads(jobs, self.workers.size)
        return all(list(self.jobs.map(partial(self._run, due=due), jobs)))

    def _snapshot(self, study_id: int) -> tuple[list[StoredInstance], set[str], set[str]]:
        in_study = series.c.study_id == study_id
        with self.context.database.read() as connection:
            instances = lookup.stored(connection, in_study, self.round.may_regroup)
            return instances, *self.round.due_and_held(connection, study_id)

    def _unpack_compressed(self, study_id: int) -> None:
        instances, due, _ = self._snapshot(study_id)
        compressed = [
            instance
            for instance in instances
            if instance.path in due and instance.transfer_syntax_uid in unpacking.UNPACKED_SYNTAXES
        ]
        for _ in self.jobs.map(self._unpack, compressed):
            pass

    def _unpack(self, source: StoredInstance) -> None:
        root = self.context.directory.root
        try:
            with self.context.directory.draft(SPOOL) as draft:
                if held := self.workers.run(unpacking.unpack, root, source, draft.path):
                    switch(self.context, [source], [(draft, held)])
        except Exception as error:
            logger.warning("%s stays compressed: %s", source.sop_instance_uid, cause_of(error))

    def _survey(self, instances: list[StoredInstance], due: set[str]) -> Iterator[Surveyed]:
        """Files that cannot be read are noted and left out, so that they hold nothing else back."""
        findings = self._findings(instances)
        faults: dict[str, ArchiveError] = {}
        for instance in instances:
            found = findings[instance.path]
            if isinstance(found, VanishedError) and self.context.refreshed(instance) != instance:
                raise OvertakenError("the study changed while it was being surveyed")
            if isinstance(found, ArchiveError):
                faults[instance.path] = found
            elif instance.digest in (f.facts.record.digest for f in found[instance.member :][:1]):
                yield instance, found[instance.member]
            else:
                faults[instance.path] = DamagedError(OTHER_CONTENT)
        for path, fault in faults.items():
            if isinstance(fault, DamagedError):
                self.context.note_damage(path, str(fault))
                self.report(JobResult(0, failure=f"{path} is damaged: {fault}"))
            elif path in due:
                self._fail([each for each in instances if each.path == path], fault)

    def _findings(self, instances: list[StoredInstance]) -> dict[str, list[Finding] | ArchiveError]:
        names = list({instance.path: instance.file_kind for instance in instances}.items())
        root, threads = self.context.directory.root, self.workers.size
        surveys = [
            self.workers.submit(survey, root, names[start : start + _FILES_PER_SURVEY], threads)
            for start in range(0, len(names), _FILES_PER_SURVEY)
        ]
        return {name: found for batch in surveys for name, found in batch.result().items()}

    def _run(self, job: Job, due: set[str]) -> bool:
        sources = job.sources
        due_sources = [source for source in sources if source.path in due]
        try:
            result = (self._leave if job.changes_nothing else self._write)(job, len(due_sources))
        except Exception as error:
            if any(self.context.refreshed(source) != source for source in sources):
                return False  # overtaken, perhaps to the point that a source file went
            self._fail(due_sources, error)
            return True
        self.context.remove_discarded()
        self.report(result)
        return True

    def _leave(self, job: Job, due_count: int) -> JobResult:
        """Its files are as they should be, whatever an earlier round noted against them."""
        noted = (
            files.c.path.in_(job.replaced),
            files.c.failure.is_not(None),
            files.c.kind != FileKind.DISCARDED,
        )
        with self.context.database.write() as connection:
            connection.execute(update(files).where(*noted).values(failure=None, retry_at=None))
            note_kept_whole(connection, job.sources, job.kept_whole)
        return JobResult(due_count, is_up_to_date=True)

    def _write(self, job: Job, due_count: int) -> JobResult:
        with ExitStack() as stack:
            drafts = [stack.enter_context(self.context.directory.draft(PACKS)) for _ in job.outputs]
            futures = list(map(self._submit, job.outputs, drafts))
            wait(futures)
            written = [(d, future.result()) for d, future in zip(drafts, futures, strict=True)]
            switch(self.context, job.sources, written, job.kept_whole)
        before = sum(source.size for source in job.sources)
        return JobResult(due_count, before, sum(held.size for _, held in written))

    def _submit(self, output: Output, draft: Draft) -> Future[Contents]:
        root = self.context.directory.root
        if isinstance(output, KeptWhole):
            return self.cores.submit(1, tasks.keep_whole, root, output.source, draft.path)
        arguments = root, output.plan, output.sources, draft.path, output.profile, output.threads
        return self.cores.submit(output.threads, tasks.pack_sequence, *arguments)

    def _fail(self, sources: list[StoredInstance], error: Exception) -> None:
        if self.workers.is_closed or not sources:
            return
        cause = cause_of(error)
        study = sources[0].study_instance_uid
        trace = None if isinstance(error, ArchiveError) else error
        logger.error("cannot pack all of study %s: %s", study, cause, exc_info=trace)
        delay = (
            SHORT_RETRY_SECONDS if isinstance(error, UnavailableError) else LONGEST_RETRY_SECONDS
        )
        note = update(files).values(failure=cause, retry_at=now() + delay * MICROSECONDS)
        with contextlib.suppress(UnavailableError), self.context.database.write() as connection:
            for path in sorted({source.path for source in sources}):
                connection.execute(note.where(files.c.path == path))
        self.report(JobResult(len(sources), failure=f"study {study}: {cause}"))
