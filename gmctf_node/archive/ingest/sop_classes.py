"""Which SOP classes the archive stores, by whatever route they come."""

from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]

_STANDARD_ROOT = "1.2.840.10008."
_STORAGE_ROOT = "1.2.840.10008.5.1.4.1.1."
_NOT_STORED = ("Storage Commitment", "Media Storage")
_LONGEST_UID = 64


def is_storage(uid: str) -> bool:
    """Current, retired, private, or newer than the libraries' tables."""
    if len(uid) > _LONGEST_UID or not uid.replace(".", "").isdigit():
        return False
    if not uid.startswith(_STANDARD_ROOT):
        return True
    name = UID_dictionary.get(uid, ("",))[0]
    if "Storage" in name:
        return not name.startswith(_NOT_STORED)
    # Slow to import, and seldom needed.
    from pynetdicom.service_class import ServiceClass, StorageServiceClass
    from pynetdicom.sop_class import uid_to_service_class

    service = uid_to_service_class(uid)
    is_unknown = service is ServiceClass and uid.startswith(_STORAGE_ROOT)
    return is_unknown or service is StorageServiceClass
