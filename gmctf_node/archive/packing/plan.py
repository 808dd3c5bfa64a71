"""Decide which files to write for a study, and which of them must take effect together."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace

from gmctf_node.archive.model import FileKind, StoredInstance
from gmctf_node.archive.packing.backlog import Round
from gmctf_node.archive.packing.survey import Finding
from transfer_syntax import SequencePlan, group

Surveyed = tuple[StoredInstance, Finding]


@dataclass(frozen=True)
class NewPack:
    sources: list[StoredInstance]
    plan: SequencePlan
    profile: str
    pixels: int
    is_stored: bool
    """The sources are already in just such a pack."""
    threads: int = 1


@dataclass(frozen=True)
class KeptWhole:
    """An instance that gets a file of its own."""

    source: StoredInstance
    reason: str

    @property
    def sources(self) -> list[StoredInstance]:
        return [self.source]

    @property
    def is_stored(self) -> bool:
        return self.source.file_kind == FileKind.WHOLE


Output = NewPack | KeptWhole


@dataclass(frozen=True)
class Job:
    """New files that together replace some old ones entirely."""

    outputs: list[Output]
    replaced: frozenset[str]

    @property
    def sources(self) -> list[StoredInstance]:
        return [source for output in self.outputs for source in output.sources]

    @property
    def changes_nothing(self) -> bool:
        return all(output.is_stored for output in self.outputs)

    @property
    def kept_whole(self) -> dict[str, str]:
        """The reasons, by digest."""
        return {one.source.digest: one.reason for one in self.outputs if isinstance(one, KeptWhole)}


def plan_jobs(
    instances: Iterable[Surveyed], round_: Round, due: Collection[str], held: Collection[str]
) -> list[Job]:
    """The jobs that replace a file in `due` and touch none in `held`.

    Packed instances are grouped again with the waiting ones, so a late frame joins its sequence.
    """
    jobs = _joined(_outputs(list(instances), round_))
    return [j for j in jobs if not j.replaced.isdisjoint(due) and j.replaced.isdisjoint(held)]


def with_threads(jobs: list[Job], cores: int) -> list[Job]:
    """A pack gets its share of the cores by its pixels, so one large object gets them all."""
    outputs = (output for job in jobs if not job.changes_nothing for output in job.outputs)
    pixels = max(1, sum(output.pixels for output in outputs if isinstance(output, NewPack)))

    def shared(output: Output) -> Output:
        if isinstance(output, KeptWhole):
            return output
        share = round(cores * output.pixels / pixels)
        return replace(output, threads=max(1, min(share, cores, len(output.plan.groups))))

    return [replace(job, outputs=list(map(shared, job.outputs))) for job in jobs]


def _outputs(instances: list[Surveyed], round_: Round) -> Iterator[Output]:
    by_digest = {instance.digest: (instance, finding) for instance, finding in instances}
    for served in (True, False):  # what is kept aside must not become a frame of a preview
        grouping = group(found.facts for instance, found in instances if instance.served == served)
        for plan in grouping.sequences:
            yield _new_pack(plan, [by_digest[record.digest] for record in plan.members], round_)
        for record in grouping.whole:
            source, finding = by_digest[record.digest]
            yield KeptWhole(source, str(finding.kept_whole))


def _new_pack(plan: SequencePlan, members: list[Surveyed], round_: Round) -> NewPack:
    sources, first = [source for source, _ in members], members[0][1]
    assert first.facts.layout is not None
    frames = sum(len(one.frames) for one in plan.groups)
    pixels = frames * first.facts.layout.pixel_format.frame_pixels
    profile = round_.profile_for(max(source.received_at for source in sources))
    is_stored = first.packed_as == (plan, profile) and len({one.path for one in sources}) == 1
    return NewPack(sources, plan, profile, pixels, is_stored)


def _joined(outputs: Iterable[Output]) -> list[Job]:
    """Outputs that draw on the same old pack form one job."""
    job_of_path: dict[str, Job] = {}
    for output in outputs:
        paths = frozenset(source.path for source in output.sources)
        others = {id(job): job for path in paths if (job := job_of_path.get(path))}.values()
        joined = Job(
            [*(earlier for job in others for earlier in job.outputs), output],
            paths.union(*(job.replaced for job in others)),
        )
        job_of_path.update(dict.fromkeys(joined.replaced, joined))
    return list({id(job): job for job in job_of_path.values()}.values())
