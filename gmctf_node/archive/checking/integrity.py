"""Is an instance really there? Answered from the disk, never from the cache."""

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.storage import stored_file
from gmctf_node.archive.storage.stored_file import VanishedError


class Inspection:
    """One round of checks, in which each file is read once. `deep` also decodes packs."""

    def __init__(self, context: ArchiveContext, *, deep: bool = False) -> None:
        self._context, self._deep = context, deep
        self._findings: dict[str, list[str] | DamagedError] = {}
        self._noted: set[str] = set()

    def damage_of(self, instance: StoredInstance) -> str | None:
        """None if the original is intact. Damage is noted in the index."""
        finding = self._finding(instance)
        if isinstance(finding, VanishedError):
            moved = self._context.refreshed(instance)
            if moved is None:
                return "it was deleted"
            if moved.path != instance.path:
                return self.damage_of(moved)
        if isinstance(finding, DamagedError):
            damage = str(finding)
        elif finding[instance.member : instance.member + 1] != [instance.digest]:
            damage = stored_file.OTHER_CONTENT
        else:
            return None
        if instance.path not in self._noted:
            self._noted.add(instance.path)
            self._context.note_damage(instance.path, damage)
        return damage

    def _finding(self, instance: StoredInstance) -> list[str] | DamagedError:
        if instance.path not in self._findings:
            path = self._context.directory / instance.path
            is_pack = instance.file_kind == FileKind.PACK
            try:
                if is_pack and self._deep:
                    digests = self._context.decoders.run(stored_file.check, path, True, True)
                else:
                    digests = stored_file.check(path, is_pack, deep=False)
                self._findings[instance.path] = digests
            except DamagedError as error:
                self._findings[instance.path] = error
        return self._findings[instance.path]
