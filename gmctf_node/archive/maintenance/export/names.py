"""The one rule by which UIDs become the names of files and folders.

<study>/<series>/<instance>.dcm
kept-aside/<study>/<series>/<instance>-<digest>.dcm   other content under the same UID
<study>-patient-<key>/...                             a study UID that several patients share
"""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import PurePosixPath

from gmctf_node.archive.model import StoredInstance

KEPT_ASIDE = "kept-aside"
_PLAIN_UID = re.compile(r"[0-9]+(\.[0-9]+)*")
_LONGEST_UID = 64


def safe_name(uid: str) -> str:
    """A name of its own on any file system, also one that ignores case or reserves words."""
    if _PLAIN_UID.fullmatch(uid) and len(uid) <= _LONGEST_UID:
        return uid
    digest = hashlib.sha256(uid.encode(errors="surrogatepass")).hexdigest()[:16]
    return f"uid-{re.sub(r'[^0-9A-Za-z.]', '_', uid[:_LONGEST_UID])}-{digest}"


def paths_of(instances: Sequence[StoredInstance]) -> list[PurePosixPath]:
    """Give whole studies, since a name depends on whether patients share the study's UID."""
    sides = {(each.study_instance_uid, each.patient_key) for each in instances}
    patients = Counter(study for study, _ in sides)
    return [_path(each, patients[each.study_instance_uid] > 1) for each in instances]


def _path(instance: StoredInstance, is_shared: bool) -> PurePosixPath:
    study = safe_name(instance.study_instance_uid)
    if is_shared:
        study += f"-patient-{instance.patient_key[:8]}"
    folder = PurePosixPath(study, safe_name(instance.series_instance_uid))
    name = safe_name(instance.sop_instance_uid)
    if instance.served:
        return folder / f"{name}.dcm"
    return KEPT_ASIDE / folder / f"{name}-{instance.digest[:12]}.dcm"
