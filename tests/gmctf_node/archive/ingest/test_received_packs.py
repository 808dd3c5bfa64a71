import copy
from dataclasses import replace

import pytest
from pydicom import dcmread, uid

from gmctf_node.archive import errors
from gmctf_node.archive.model import Outcome, now
from tests.support.archives import (
    TESTER,
    all_instances,
    files_in,
    flip_bit,
    read_all,
    store,
    store_bytes,
)
from tests.support.instances import cine_mr, encode, record_of, updated
from transfer_syntax import PACK_2_TRANSFER_SYNTAX_UID, InstanceFile, group, read_facts, write_pack


@pytest.fixture
def database_url():
    """Nothing here differs between the databases."""


def make_pack(folder, datasets, like=None, **claims):
    """Returns the pack's path. `claims` change what it says of each instance's arrival.

    With `like`, the data sets are grouped as those would be.
    """
    files, facts = {}, []
    for dataset, model in zip(datasets, like or datasets, strict=True):
        data = encode(dataset)
        record = replace(record_of(dataset, data), **claims)
        (folder / record.digest).write_bytes(data)
        files[record.digest] = InstanceFile(record, folder / record.digest, 0)
        facts.append(
            read_facts(replace(record, sop_instance_uid=model.SOPInstanceUID), encode(model))
        )
    (plan,) = group(facts).sequences
    plan = replace(plan, members=tuple(files[each.digest].record for each in plan.members))
    with (folder / "pack.dcm").open("w+b") as out:
        write_pack(plan, files, out)
    return folder / "pack.dcm"


def send(archive, path):
    with path.open("rb") as file:
        return [receipt.outcome for receipt in archive.session(TESTER).store_file(file)]


def encoded(datasets):
    return {dataset.SOPInstanceUID: encode(dataset) for dataset in datasets}


def test_a_new_pack_is_kept_as_it_is_and_once(archive, tmp_path):
    datasets = cine_mr(slices=1)
    pack = make_pack(tmp_path, datasets)
    assert send(archive, pack) == [Outcome.STORED] * 6
    assert send(archive, pack) == [Outcome.DUPLICATE] * 6
    assert [path.read_bytes() for path in files_in(archive, "packs")] == [pack.read_bytes()]
    assert read_all(archive) == encoded(datasets)
    assert len(read_all(archive, previews=True)) == 3


def test_of_a_partly_known_pack_only_the_rest_is_stored(archive, tmp_path):
    datasets = cine_mr(slices=1)
    store(archive, datasets[2:4])
    outcomes = send(archive, make_pack(tmp_path, datasets))
    assert outcomes.count(Outcome.DUPLICATE) == 2
    assert (len(files_in(archive, "spool")), files_in(archive, "packs")) == (6, [])
    assert read_all(archive) == encoded(datasets)


def test_a_damaged_pack_is_refused(archive, tmp_path):
    pack = make_pack(tmp_path, cine_mr(slices=1))
    flip_bit(pack, -40)
    with pytest.raises(errors.MalformedError):
        send(archive, pack)
    assert (files_in(archive, "packs"), read_all(archive)) == ([], {})


def test_a_pack_cannot_outrank_what_is_held_by_claiming_an_early_arrival(archive, tmp_path):
    datasets = cine_mr(slices=1)
    genuine = store(archive, datasets)
    for dataset in datasets:
        dataset.ImageComments = "altered"
    assert send(archive, make_pack(tmp_path, datasets, received_at=1)) == [Outcome.CONFLICT] * 6
    assert read_all(archive) == genuine


@pytest.mark.parametrize("claim", ["received_digest", "received_at"])
def test_a_packs_claims_cannot_hide_or_demote_a_later_arrival(archive, tmp_path, claim):
    datasets = cine_mr(slices=1)
    expected = encoded(datasets)
    later = cine_mr(slices=1, SOPInstanceUID=datasets[0].SOPInstanceUID)[0]
    value = record_of(later, encode(later)).digest if claim == "received_digest" else now() + 10**9
    send(archive, make_pack(tmp_path, datasets, **{claim: value}))
    assert store_bytes(archive, later, encode(later)).outcome is Outcome.CONFLICT
    assert read_all(archive) == expected


def test_a_pack_repairs_a_damaged_copy(archive, tmp_path):
    datasets = cine_mr(slices=1)
    store(archive, datasets)
    flip_bit(files_in(archive, "spool")[0])
    assert send(archive, make_pack(tmp_path, datasets)).count(Outcome.REPAIRED) == 1
    assert read_all(archive) == encoded(datasets)


def test_a_pack_of_instances_that_are_held_in_another_encoding_is_a_repeat(archive, tmp_path):
    datasets = cine_mr(slices=1)
    store(archive, datasets, uid.ImplicitVRLittleEndian)
    assert send(archive, make_pack(tmp_path, datasets)) == [Outcome.DUPLICATE] * 6
    assert (len(files_in(archive, "spool")), files_in(archive, "packs")) == (6, [])


@pytest.mark.parametrize("keyword", ["IssuerOfPatientID", "SOPInstanceUID"])
def test_a_pack_that_mixes_patients_or_versions_is_taken_apart(archive, tmp_path, keyword):
    datasets = cine_mr(slices=1, IssuerOfPatientID="1.2")
    datasets[0].SOPInstanceUID, datasets[-1].SOPInstanceUID = "1.3", "1.4"
    mixed = [*datasets[:-1], updated(copy.deepcopy(datasets[-1]), {keyword: "1.3"})]
    assert len(send(archive, make_pack(tmp_path, mixed, like=datasets))) == 6
    assert (len(files_in(archive, "spool")), files_in(archive, "packs")) == (6, [])


def test_of_two_versions_in_a_pack_that_is_found_on_disk_one_is_served(archive, tmp_path):
    datasets = cine_mr(slices=1)
    datasets[0].SOPInstanceUID, datasets[-1].SOPInstanceUID = "1.3", "1.4"
    mixed = [*datasets[:-1], updated(copy.deepcopy(datasets[-1]), {"SOPInstanceUID": "1.3"})]
    make_pack(tmp_path, mixed, like=datasets).rename(archive.settings.data_dir / "packs" / "a.dcm")
    archive.recover()
    assert (archive.status().instances, len(all_instances(archive))) == (6, 5)


def test_a_pack_from_the_far_future_arrives_now(archive, tmp_path):
    send(archive, make_pack(tmp_path, cine_mr(slices=1), received_at=now() * 2))
    assert all(instance.received_at <= now() for instance in all_instances(archive))


def test_a_pack_of_compressed_images_is_of_version_2_and_is_kept(archive, make_archive, tmp_path):
    sender = make_archive(tmp_path / "sender")
    sent = store(sender, cine_mr(slices=1), uid.JPEGLSLossless)
    sender.packer.pack_all()
    (pack,) = files_in(sender, "packs")
    assert dcmread(pack).file_meta.TransferSyntaxUID == PACK_2_TRANSFER_SYNTAX_UID
    assert send(archive, pack) == [Outcome.STORED] * 6
    assert (read_all(archive), len(files_in(archive, "packs"))) == (sent, 1)
