"""Which studies an admin means, here or in another archive."""

from dataclasses import astuple, dataclass
from datetime import date, timedelta

from gmctf_node.archive.maintenance.dates import study_day
from gmctf_node.errors import NodeError

_DAY = timedelta(days=1)


@dataclass(frozen=True)
class StudyChoice:
    """Picks studies by what an admin knows of them. All that is given must match.

    With nothing given it picks every study. Only the name may hold the wildcards * and ?.
    """

    study_uids: tuple[str, ...] = ()
    patient_id: str | None = None
    issuer: str | None = None
    patient_name: str | None = None
    """Its leading components are enough, in any case: "doe" picks Doe^Jo, but not Doering."""
    accession: str | None = None
    modality: str | None = None
    """Of any one of the study's series."""
    after: date | None = None
    before: date | None = None
    """Neither day is included."""

    def __post_init__(self) -> None:
        texts = (each for each in (*self.study_uids, *astuple(self)) if isinstance(each, str))
        if any("\0" in text or text.encode(errors="ignore").decode() != text for text in texts):
            raise NodeError("a UID, ID or name holds bytes that are not text")
        for option, text in (("--accession", self.accession), ("--modality", self.modality)):
            if text is not None and not text.strip():  # most likely a variable that is not set
                raise NodeError(f"{option} is empty")
        if self.after and self.before and self.before - self.after <= _DAY:
            raise NodeError(f"no day is after {self.after} and before {self.before}")

    @property
    def is_everything(self) -> bool:
        return self == StudyChoice()

    @property
    def names_a_patient(self) -> bool:
        return (self.patient_id, self.issuer, self.patient_name) != (None, None, None)

    @property
    def date_range(self) -> str:
        """As a query's Study Date (PS3.4 C.2.2.2.5), or "". Pass its matches to `admits_date`."""
        first = f"{self.after + _DAY:%Y%m%d}" if self.after else ""
        last = f"{self.before - _DAY:%Y%m%d}" if self.before else ""
        return f"{first}-{last}" if first or last else ""

    def admits_date(self, study_date: str) -> bool:
        """Once a date is asked for, a study with no usable one never matches."""
        if not (self.after or self.before):
            return True
        day = study_day(study_date)
        return day is not None and (self.after or date.min) < day < (self.before or date.max)
