"""Find an instance again after packing or a repair has moved it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from gmctf_node.archive.context import ArchiveContext
from gmctf_node.archive.errors import DamagedError, UnavailableError
from gmctf_node.archive.model import StoredInstance
from transfer_syntax.preview.quick import preview_uid_of

T = TypeVar("T")


class GoneError(UnavailableError):
    """The instance was deleted or replaced after it was looked up."""


def following(
    context: ArchiveContext, instance: StoredInstance, task: Callable[[StoredInstance], T]
) -> T:
    """What `task` makes of the instance, wherever it lies by now."""
    while True:
        try:
            return task(instance)
        except DamagedError as error:
            instance = follow(context, instance, error)


def follow(
    context: ArchiveContext, instance: StoredInstance, error: DamagedError
) -> StoredInstance:
    """Its new place. If the index still names the one that failed, that is damage, and is noted."""
    uid = instance.sop_instance_uid
    listed = replace(instance, sop_instance_uid=preview_uid_of(uid) or uid)
    moved = context.refreshed(listed if instance.is_quick_look else instance)
    if moved is None:
        raise GoneError("the instance was deleted or replaced meanwhile")
    if moved.path == instance.path:
        context.note_damage(instance.path, str(error))
        raise error
    if instance.is_quick_look:
        moved = replace(
            moved, sop_instance_uid=uid, transfer_syntax_uid=instance.transfer_syntax_uid
        )
    # One retrieve shows one state of a study.
    return replace(moved, correction=instance.correction)
