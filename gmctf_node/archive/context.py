"""What every part of the archive works on: the settings, the files, the index and the decoders."""

import contextlib
import logging
from collections.abc import Mapping

from sqlalchemy import delete, select, update

from gmctf_node.archive.errors import UnavailableError
from gmctf_node.archive.index import lookup, marks
from gmctf_node.archive.index.database import Database
from gmctf_node.archive.index.schema import files, instances
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.storage.directory import DataDirectory, writing
from gmctf_node.archive.workers.group_cache import GroupCache
from gmctf_node.archive.workers.pool import WorkerPool
from gmctf_node.settings import Settings
from gmctf_node.settings.values import MEBIBYTE
from transfer_syntax import ScanLimits

logger = logging.getLogger(__name__)

_BATCH = 1000


class ArchiveContext:
    """The parts that one process shares among all its work on one archive."""

    def __init__(self, settings: Settings, database: Database, decoders: WorkerPool) -> None:
        self.settings = settings
        self.directory = DataDirectory(settings.data_dir)
        self.database = database
        self.decoders = decoders
        self.groups = GroupCache(decoders, settings.storage.cache_mib * MEBIBYTE)
        self.scan_limits = ScanLimits(
            max_nesting=settings.limits.nesting,
            max_inflated_size=settings.limits.inflated_mib * MEBIBYTE,
        )
        self.max_object_size = settings.limits.object_mib * MEBIBYTE
        self.serves_latest = settings.storage.serve_duplicate == "latest"
        self._is_index_complete = False

    def is_index_complete(self) -> bool:
        """False from the loss of an index until a rebuild has run to its end."""
        self._is_index_complete = self._is_index_complete or marks.is_complete(self.database)
        return self._is_index_complete

    def require_complete_index(self) -> None:
        if not self.is_index_complete():
            marks.require_complete(self.database)

    def require_space(self) -> None:
        """The reserve keeps the index and packing, which frees space, working."""
        reserve = self.settings.storage.min_free_mib
        with writing():
            free = self.directory.free_bytes()
        if free < reserve * MEBIBYTE:
            raise UnavailableError(f"the disk is full: under {reserve} MiB (storage.min_free_mib)")

    def refreshed(self, instance: StoredInstance) -> StoredInstance | None:
        """Where the instance lies now, since packing moves it; None if it was deleted."""
        with self.database.read() as connection:
            return lookup.by_content(connection, instance.sop_instance_uid, instance.digest)

    def note_damage(self, path: str, damage: str) -> None:
        """Logs a file's damage when it is first found, not for each instance that it fails."""
        is_news = files.c.kind != FileKind.DISCARDED, files.c.damage.is_(None)
        mark = update(files).where(files.c.path == path, *is_news).values(damage=damage)
        with contextlib.suppress(UnavailableError), self.database.write() as connection:
            if not connection.execute(mark).rowcount:
                return
        logger.error("%s is damaged: %s", path, damage)

    def note_labels(self, causes: Mapping[StoredInstance, str]) -> None:
        """For instances that had not been examined: why each is mislabelled, or ""."""
        with contextlib.suppress(UnavailableError), self.database.write() as connection:
            for instance, cause in causes.items():
                is_it = instances.c.id == instance.id, instances.c.digest == instance.digest
                note = update(instances).where(*is_it, instances.c.mislabelled.is_(None))
                if connection.execute(note.values(mislabelled=cause)).rowcount and cause:
                    self.log_mislabelled(instance.sop_instance_uid, cause)

    @staticmethod
    def log_mislabelled(uid: str, cause: str) -> None:
        logger.warning("instance %s is mislabelled, and is mended on its way out: %s", uid, cause)

    def remove_discarded(self) -> list[str]:
        """Returns the files that cannot be removed; `status` shows them."""
        discarded = select(files.c.path).where(files.c.kind == FileKind.DISCARDED)
        with self.database.read() as connection:
            paths = list(connection.scalars(discarded))
        stuck = []
        for start in range(0, len(paths), _BATCH):
            stuck += self._remove(paths[start : start + _BATCH])
        return stuck

    def _remove(self, paths: list[str]) -> list[str]:
        """Unlink first: until its row is gone, nothing takes the file for one to adopt."""
        with writing():
            causes = self.directory.remove(paths)
        with self.database.write() as connection:
            gone = files.c.path.in_(sorted(set(paths) - set(causes)))
            connection.execute(delete(files).where(gone))
            for path, cause in causes.items():
                connection.execute(update(files).where(files.c.path == path).values(failure=cause))
        return list(causes)
