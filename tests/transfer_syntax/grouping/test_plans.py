import pickle
import random

import numpy as np
import pytest
from pydicom import uid

from tests.support.environment import shared_data
from tests.support.instances import (
    CT_VENDORS,
    cine_mr,
    colour,
    enhanced,
    multiphase_ct,
    new_uid,
    report,
    set_pixels,
    static_stack,
    updated,
)
from tests.transfer_syntax.grouping.sequences import sequences, with_values
from tests.transfer_syntax.packing import (
    DEFLATED,
    EXPLICIT,
    IMPLICIT,
    encoded,
    grouping_of,
    instance_in,
    parsed,
    volumes_by_phase,
    write_packs,
)
from transfer_syntax import Pack, group, read_facts
from transfer_syntax.grouping import frame_groups


def repeated_slice(**attributes):
    return cine_mr(1, 4, 8, StudyInstanceUID="1.2", SeriesInstanceUID="1.3", **attributes)


def test_cine_is_ordered_by_trigger_time_not_instance_number():
    datasets = with_values(cine_mr(2, 4, 8), "InstanceNumber", [3, 8, 1, 6, 7, 2, 5, 4])
    assert sequences(datasets) == [[0, 1, 2, 3], [4, 5, 6, 7]]


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT])
@pytest.mark.parametrize("vendor", CT_VENDORS)
def test_ct_phases_are_found_in_each_vendors_layout(vendor, syntax):
    datasets = multiphase_ct(vendor, 2, 4, 8, SeriesDescription="Heart")
    for number, dataset in enumerate(reversed(datasets)):
        dataset.InstanceNumber = number
        dataset.SeriesNumber = -dataset.SeriesNumber
    assert sequences(datasets, syntax) == [[0, 2, 4, 6], [1, 3, 5, 7]]


def test_the_series_description_tells_the_phase_once_private_elements_are_gone():
    datasets = multiphase_ct("philips", 1, 4, 8)
    for dataset in datasets:
        dataset.remove_private_tags()
        dataset.SeriesDescription = dataset.SeriesDescription.removeprefix("Cardiac, ")
    assert sequences(datasets) == [[0, 1, 2, 3]]


def test_rounding_noise_does_not_part_a_loop_but_a_thin_slice_does():
    datasets = cine_mr(2, 4, 8)
    for index, dataset in enumerate(datasets):
        noise = (-1) ** index * 1e-6
        dataset.ImagePositionPatient = [0.05 + noise, noise, index // 4 * 0.2]
        dataset.ImageOrientationPatient = [1, noise, 0, 0, 1, 0]
        dataset.FrameOfReferenceUID, dataset.AcquisitionNumber = new_uid(), index
    assert sequences(datasets) == [[0, 1, 2, 3], [4, 5, 6, 7]]


@pytest.mark.parametrize(
    "difference",
    [
        {"EchoTime": 3},
        {"EchoNumbers": 2},
        {"ImageType": ["ORIGINAL", "PRIMARY", "P"]},
        {"ConvolutionKernel": "B46f"},
        {"ImageOrientationPatient": [0, 1, 0, 1, 0, 0]},
        {"BitsStored": 16, "HighBit": 15},
        {"PatientID": "OTHER"},
    ],
    ids=lambda difference: next(iter(difference)),
)
def test_what_shares_a_position_is_not_always_one_loop(difference):
    other = with_values(repeated_slice(**difference), "TriggerTime", [20, 60, 100, 140])
    assert sequences(repeated_slice() + other) == [[0, 1, 2, 3], [4, 5, 6, 7]]


@pytest.mark.parametrize(
    ("times", "numbers", "acquisition"),
    [
        ([0, 40, 80, 120], [1, 2, 3, 4], 1),
        ([0, 42, 84, 126], [5, 6, 7, 8], 1),
        ([2, 38, 76, 114], [1, 2, 3, 4], 2),
    ],
    ids=["same times", "numbered on", "own acquisition"],
)
def test_a_repeated_acquisition_is_a_loop_of_its_own(times, numbers, acquisition):
    again = with_values(repeated_slice(AcquisitionNumber=acquisition), "TriggerTime", times)
    loops = sequences(
        repeated_slice(AcquisitionNumber=1) + with_values(again, "InstanceNumber", numbers)
    )
    assert [[index % 4 for index in loop] for loop in loops] == [[0, 1, 2, 3]] * 2
    assert times[1] == 40 or loops == [[0, 1, 2, 3], [4, 5, 6, 7]]


def test_perfusion_is_ordered_by_acquisition_time():
    datasets = with_values(cine_mr(1, 4, 8), "TriggerTime", [182.5, 180, 181, 180])
    with_values(datasets, "AcquisitionTime", ["101501.2", "101500.9", "101502", "101503"])
    assert sequences(datasets) == [[1, 0, 2, 3]]


@pytest.mark.parametrize(
    "triggers",
    [
        [(100 + 190 * frame) % 830 for frame in range(14)],
        [180, 180, 180, 330, 180, 180],
        [640, 655, 610, 700, 665, 590],
    ],
    ids=["real-time cine", "perfusion with an ectopic beat", "perfusion with adaptive delay"],
)
@pytest.mark.parametrize("clock", ["AcquisitionTime", "TemporalPositionIdentifier"])
def test_frames_of_several_heartbeats_stay_in_the_order_of_acquisition(triggers, clock):
    order = list(range(len(triggers)))
    datasets = with_values(cine_mr(1, len(triggers), 8), "TriggerTime", triggers)
    with_values(datasets, "InstanceNumber", order[::-1])
    assert sequences(with_values(datasets, clock, [str(101500 + n) for n in order])) == [order]


def test_a_cine_that_was_begun_in_mid_beat_is_ordered_by_trigger_time():
    times = ["101502", "101503", "101500", "101501"]
    assert sequences(with_values(cine_mr(1, 4, 8), "AcquisitionTime", times)) == [[0, 1, 2, 3]]


@pytest.mark.parametrize(
    ("keyword", "values"),
    [
        ("InversionTime", [100, 1000, 1900]),
        ("DiffusionGradientOrientation", [[1, 0, 0], [0, 1, 0], [0, 0, 1]]),
        ("EchoTime", [2, 4, 6]),
    ],
)
def test_the_contrasts_of_one_slice_are_one_static_stack(keyword, values):
    datasets = with_values(cine_mr(1, 3, 8), keyword, values)
    assert sequences(datasets, dynamic=False) == [[0, 1, 2]]


@pytest.mark.parametrize(
    ("description", "loops"),
    [
        ("CHEST ASiR-V {}%", []),
        ("Cardiac {}% dose", []),
        ("Iodine overlay {}%", []),
        ("ASIR 40% Cardiac {}%", [[0, 1, 2]]),
        ("Cardiac {}% ASiR-V 40%", [[0, 1, 2]]),
    ],
)
def test_the_strength_of_a_reconstruction_is_no_cardiac_phase(description, loops):
    datasets = multiphase_ct("philips", 1, 3, 8)
    for dataset, percent in zip(datasets, [30, 50, 70], strict=True):
        dataset.remove_private_tags()
        dataset.SeriesDescription = description.format(percent)
    assert sequences(datasets) == loops


def test_close_trigger_times_count_where_no_other_clock_runs():
    assert sequences(with_values(cine_mr(1, 3, 8), "TriggerTime", [2, 0, 1])) == [[1, 2, 0]]


def test_still_images_of_one_slice_are_no_loop():
    first, second = cine_mr(1, 2, 8)
    assert sequences([first, updated(second, {"SeriesInstanceUID": new_uid()})]) == []
    assert sequences(cine_mr(1, 2, 8, TriggerTime=None)) == []
    contrast_phases = [
        static_stack(2, 8, StudyInstanceUID="1.2", AcquisitionTime=f"1{n}") for n in "012"
    ]
    assert sequences([dataset for stack in contrast_phases for dataset in stack]) == []


def test_a_stack_is_ordered_by_depth_and_cut_into_small_packs():
    datasets = static_stack(18, 8)
    for dataset in datasets:
        set_pixels(dataset, np.zeros((512, 512), np.uint8))
    datasets[3].InstanceNumber, datasets[7].InstanceNumber = 8, 4
    assert sequences(datasets, dynamic=False) == [list(range(16)), [16, 17]]


def test_a_long_loop_is_cut_between_pairs():
    plans = grouping_of(encoded(cine_mr(1, 259, 2))).sequences
    assert [[len(one.frames) for one in plan.groups] for plan in plans] == [[64] * 4, [3]]


@pytest.mark.parametrize("modality", ["CT", "MR"])
def test_an_enhanced_object_is_regrouped_by_slice(modality):
    (plan,) = grouping_of(encoded([enhanced(modality, 2, 3, 8, by_phase=True)])).sequences
    assert plan.dynamic
    assert [[ref.frame for ref in one.frames] for one in plan.groups] == [[0, 2, 4], [1, 3, 5]]


def test_a_large_object_in_phase_order_is_grouped_by_pairs_of_phases(monkeypatch):
    monkeypatch.setattr(frame_groups, "READ_AHEAD_SIZE", 256)
    (plan,) = grouping_of(encoded([enhanced("CT", 2, 3, 8, by_phase=True)])).sequences
    layout = [([ref.frame for ref in one.frames], one.paired) for one in plan.groups]
    assert layout == [([0, 2, 1, 3], True), ([4, 5], False)]


def test_volumes_with_one_object_per_phase_are_paired():
    assert sequences(volumes_by_phase(5)[::-1]) == [[0], [2, 1], [4, 3]]


def test_volumes_that_are_no_loop_share_a_pack_slice_by_slice():
    volumes = [enhanced("CT", 2, 1, 8, StudyInstanceUID="1.2") for _ in range(3)]
    (plan,) = grouping_of(encoded(with_values(volumes, "SeriesInstanceUID", ["1.3"] * 3))).sequences
    assert not plan.dynamic
    assert plan.groups[0].frames == ((0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1))


def test_jpeg_ls_and_uncompressed_images_form_one_loop_unless_one_is_damaged():
    datasets = cine_mr(1, 5)
    instances = encoded(datasets[:2]) + encoded(datasets[2:], uid.JPEGLSLossless)
    record, data = instances[4]
    instances[4] = record, data[:-40] + bytes(20) + data[-20:]
    grouping = grouping_of(instances)
    assert [plan.members for plan in grouping.sequences] == [tuple(dict(instances[:4]))]
    assert grouping.whole == [record]


def test_a_multi_frame_object_without_time_is_static():
    undescribed = enhanced(PerFrameFunctionalGroupsSequence=None)
    assert sequences([enhanced("CT", 4, 1), undescribed], dynamic=False) == [[0], [1]]


def test_what_the_codec_cannot_take_stays_whole():
    def image(**attributes):
        return cine_mr(1, 1, **attributes)[0]

    odd = [image(Rows=64), image(Rows=0), image(BitsAllocated=32), image(HighBit=3)]
    instances = encoded([report(), colour(), image(NumberOfFrames=2), *odd])
    instances += encoded([image()], uid.RLELossless) + encoded([image()], DEFLATED)
    instances += [(record, data[:-1]) for record, data in encoded([image()])]
    grouping = grouping_of(instances)
    assert grouping.sequences == []
    assert set(grouping.whole) == {record for record, _ in instances}


def test_order_of_arrival_and_packing_make_no_difference(tmp_path):
    datasets = [*cine_mr(2, 3, 8), *multiphase_ct("philips", 2, 3, 8), *static_stack(3, 8)]
    instances = encoded([*datasets, enhanced(size=8)], IMPLICIT)
    facts = []
    for path in write_packs(tmp_path, instances):
        with Pack.open(path) as pack:
            facts += [read_facts(one, pack.header(i)) for i, one in enumerate(pack.members)]
    assert len(facts) == len(instances)
    random.Random(0).shuffle(facts)
    assert group(pickle.loads(pickle.dumps(facts))) == grouping_of(instances)


@pytest.mark.parametrize(
    ("name", "lengths"),
    [
        ("ge-sunnybrook-01", [20] * 12),
        ("ge-sunnybrook-03", [20] * 10),
        ("ge-preclinical", [20] * 6),
        ("siemens-bivme", [25] * 6),
    ],
)
def test_real_cine_falls_into_its_slices(name, lengths):
    instances = dict(map(instance_in, shared_data(name).rglob("*.dcm")))
    plans = grouping_of(instances.items()).sequences
    assert [len(plan.members) for plan in plans if plan.dynamic] == lengths
    times = [parsed(instances[record]).TriggerTime for record in plans[-1].members]
    assert times == sorted(set(times))
