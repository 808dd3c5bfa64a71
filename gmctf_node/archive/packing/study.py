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
from gmctf_node.archive.index import catalog, lookup
from gmctf_node.archive.index.schema import files, series
from gmctf_node.archive.model import MICROSECONDS, FileKind, StoredInstance, now
from gmctf_node.archive.packing import tasks
from gmctf_node.archive.packing.backlog import Round
from gmctf_node.archive.packing.plan import Job, Output, plan_jobs
from gmctf_node.archive.packing.switch import OvertakenError, switch
from gmctf_node.archive.storage.directory import PACKS, SPOOL, Draft
from gmctf_node.archive.storage.stored_file import OTHER_CONTENT, Contents, VanishedError
from gmctf_node.archive.workers.pool import WorkerLostError, WorkerPool
from gmctf_node.errors import cause_of
from transfer_syntax import LOSSLESS_COMPRESSED_SYNTAXES, Facts, SequencePlan

logger = logging.getLogger(__name__)

SHORT_RETRY_SECONDS = 15  # after a full disk, which mends itself
LONG_RETRY_SECONDS = 3600
_FILES_PER_SURVEY = 32


@dataclass(frozen=True)
class JobResult:
    instances: int  # of those that were due
    bytes_before: int = 0
    bytes_after: int = 0
    failure: str | None = None


@dataclass(frozen=True)
class StudyPacker:
    context: ArchiveContext
    workers: WorkerPool
    jobs: Executor
    round: Round
    report: Callable[[JobResult], None]

    def pack(self, study_id: int) -> bool:
        """False if the study changed meanwhile, so that it is worth another try."""
        if self.context.settings.recompress.unpack_compressed:
            self._unpack_compressed(study_id)
        instances, due, held = self._snapshot(study_id)
        try:
            jobs = plan_jobs(self._survey(instances), due, held)
        except OvertakenError:
            return False
        except Exception as error:
            self._fail([each for each in instances if each.path in due], error)
            return True
        return all(list(self.jobs.map(partial(self._run, due=due), jobs)))

    def _snapshot(self, study_id: int) -> tuple[list[StoredInstance], set[str], set[str]]:
        can_move = files.c.kind != FileKind.WHOLE, files.c.damage.is_(None), catalog.IS_ORIGINAL
        with self.context.database.read() as connection:
            instances = lookup.stored(connection, series.c.study_id == study_id, *can_move)
            return instances, *self.round.due_and_held(connection, study_id)

    def _unpack_compressed(self, study_id: int) -> None:
        instances, due, _ = self._snapshot(study_id)
        compressed = [
            instance
            for instance in instances
            if instance.path in due and instance.transfer_syntax_uid in LOSSLESS_COMPRESSED_SYNTAXES
        ]
        for _ in self.jobs.map(self._unpack, compressed):
            pass

    def _unpack(self, source: StoredInstance) -> None:
        root = self.context.directory.root
        try:
            with self.context.directory.draft(SPOOL) as draft:
                if held := self.workers.run(tasks.unpack, root, source, draft.path):
                    switch(self.context, [source], [(draft, held)])
        except Exception as error:
            logger.warning("%s stays compressed: %s", source.sop_instance_uid, cause_of(error))

    def _survey(self, instances: list[StoredInstance]) -> Iterator[tuple[StoredInstance, Facts]]:
        """Damaged files are noted and left out, so that they hold nothing else back."""
        names = list({instance.path: instance.file_kind for instance in instances}.items())
        batches = [
            names[i : i + _FILES_PER_SURVEY] for i in range(0, len(names), _FILES_PER_SURVEY)
        ]
        root = self.context.directory.root
        surveys = [self.workers.submit(tasks.survey, root, batch) for batch in batches]
        findings = {name: found for survey in surveys for name, found in survey.result().items()}
        damaged = {}
        for instance in instances:
            found = findings[instance.path]
            if isinstance(found, VanishedError) and self.context.refreshed(instance) != instance:
                raise OvertakenError("the study changed while it was being surveyed")
            if isinstance(found, DamagedError):
                damaged[instance.path] = str(found)
            elif instance.digest in (f.record.digest for f in found[instance.member :][:1]):
                yield instance, found[instance.member]
            else:
                damaged[instance.path] = OTHER_CONTENT
        for path, damage in damaged.items():
            self.context.note_damage(path, damage)
            self.report(JobResult(0, failure=f"{path} is damaged: {damage}"))

    def _run(self, job: Job, due: set[str]) -> bool:
        sources = job.sources
        due_sources = [source for source in sources if source.path in due]
        try:
            try:
                size = self._write(job)
            except WorkerLostError:  # perhaps killed for memory, through no fault of this job
                size = self._write(job)
        except Exception as error:
            if any(self.context.refreshed(source) != source for source in sources):
                return False  # overtaken, perhaps to the point that a source file went
            self._fail(due_sources, error)
            return True
        self.context.remove_discarded()
        self.report(JobResult(len(due_sources), sum(source.size for source in sources), size))
        return True

    def _write(self, job: Job) -> int:
        with ExitStack() as stack:
            drafts = [stack.enter_context(self.context.directory.draft(PACKS)) for _ in job.outputs]
            futures = list(map(self._submit, job.outputs, drafts))
            wait(futures)
            written = [(d, future.result()) for d, future in zip(drafts, futures, strict=True)]
            switch(self.context, job.sources, written)
            return sum(held.size for _, held in written)

    def _submit(self, output: Output, draft: Draft) -> Future[Contents]:
        root = self.context.directory.root
        content, sources = output.content, output.sources
        if isinstance(content, SequencePlan):
            arguments = root, content, sources, draft.path, self.round.profile
            return self.workers.submit(tasks.pack_sequence, *arguments)
        return self.workers.submit(tasks.keep_whole, root, content, sources[0], draft.path)

    def _fail(self, sources: list[StoredInstance], error: Exception) -> None:
        if self.workers.is_closed or not sources:
            return
        cause = cause_of(error)
        study = sources[0].study_instance_uid
        trace = None if isinstance(error, ArchiveError) else error
        logger.error("cannot pack all of study %s: %s", study, cause, exc_info=trace)
        delay = SHORT_RETRY_SECONDS if isinstance(error, UnavailableError) else LONG_RETRY_SECONDS
        note = update(files).values(failure=cause, retry_at=now() + delay * MICROSECONDS)
        with contextlib.suppress(UnavailableError), self.context.database.write() as connection:
            for path in sorted({source.path for source in sources}):
                connection.execute(note.where(files.c.path == path))
        self.report(JobResult(len(sources), failure=f"study {study}: {cause}"))
