"""Is an instance really there? Answered from the disk, never from the cache."""

from gmctf_node.archive.checking.file_check import read_digests, recheck
from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.reading.following import GoneError, following
from gmctf_node.archive.storage.faults import OTHER_CONTENT


class InstanceChecker:
    """Proves instances intact before something relies on them. It reads each file once.

    `deep` also decodes packs. A fault of the machine is raised as UnavailableError.
    """

    def __init__(self, context: ArchiveContext, *, deep: bool = False) -> None:
        self._context, self._deep = context, deep
        self._findings: dict[str, list[str] | DamagedError] = {}

    def damage_of(self, instance: StoredInstance) -> str | None:
        """None if the original is intact. The file's mark of damage is set or cleared."""
        try:
            following(self._context, instance, self._require_intact)
        except GoneError:
            return "it was deleted"
        except DamagedError as error:
            return str(error)
        return None

    def _require_intact(self, instance: StoredInstance) -> None:
        finding = self._finding(instance)
        if isinstance(finding, DamagedError):
            raise finding.with_traceback(None)
        if finding[instance.member : instance.member + 1] != [instance.digest]:
            raise DamagedError(OTHER_CONTENT)

    def _finding(self, instance: StoredInstance) -> list[str] | DamagedError:
        name, is_marked = instance.path, bool(instance.damage)
        if name not in self._findings:
            try:
                self._findings[name] = read_digests(
                    self._context,
                    self._context.directory / name,
                    instance.file_kind,
                    deep=self._deep or is_marked,
                )
                if is_marked:
                    recheck(self._context, name)
            except DamagedError as error:
                self._findings[name] = error
        return self._findings[name]
