"""Where an exported instance goes.

<study>/<series>/<instance>.dcm
kept-aside/<study>/<series>/<instance>-<digest>.dcm   other content under the same UID
<study>-patient-<key>/...                             a study UID that several patients share
"""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePath

KEPT_ASIDE = "kept-aside"
_PLAIN_UID = re.compile(r"[0-9]+(\.[0-9]+)*")


@dataclass(frozen=True, slots=True)
class Item:
    """An instance to export, and one place where it lies."""

    patient_key: str
    study_uid: str
    series_uid: str
    sop_instance_uid: str
    digest: str
    served: bool
    path: Path
    member: int | None  # None: the file is not a pack


class Layout:
    def __init__(self, items: Iterable[Item]) -> None:
        self._patients = defaultdict(set)
        for item in items:
            self._patients[item.study_uid].add(item.patient_key)

    def name_of(self, item: Item) -> PurePath:
        study = safe_name(item.study_uid)
        if len(self._patients[item.study_uid]) > 1:
            study += f"-patient-{item.patient_key[:8]}"
        folder = PurePath(study, safe_name(item.series_uid))
        instance = safe_name(item.sop_instance_uid)
        if item.served:
            return folder / f"{instance}.dcm"
        return KEPT_ASIDE / folder / f"{instance}-{item.digest[:12]}.dcm"


def safe_name(uid: str) -> str:
    """A name of its own on any file system, also one that ignores case or reserves words."""
    if _PLAIN_UID.fullmatch(uid):
        return uid
    digest = hashlib.sha256(uid.encode()).hexdigest()[:16]
    return f"uid-{re.sub(r'[^0-9A-Za-z.]', '_', uid)}-{digest}"
