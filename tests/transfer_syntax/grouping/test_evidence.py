"""What shares a place without being time gets no preview. Each case differs from one that does."""

import pytest

from tests.support.environment import shared_data
from tests.support.instances import cine_mr, enhanced, item, multiphase_ct, updated
from tests.transfer_syntax.grouping.sequences import sequences, with_values
from tests.transfer_syntax.packing import EXPLICIT, IMPLICIT, encoded, grouping_of, instance_in

SIX = range(6)
LOOP = [list(SIX)]
CLOCKS = {
    "TriggerTime": [40 * n for n in SIX],
    "TemporalPositionIdentifier": [n + 1 for n in SIX],
    "AcquisitionTime": [f"10150{n}" for n in SIX],
}
PHILIPS_MR = "Philips MR Imaging DD 00"


def timed_by(clock, **attributes):
    return with_values(cine_mr(1, 6, 8, TriggerTime=None, **attributes), clock, CLOCKS[clock])


def add_private(dataset, group, creator, offset, vr, value):
    dataset.private_block(group, creator, create=True).add_new(offset, vr, value)


def frames_of(dataset):
    return enumerate(dataset.PerFrameFunctionalGroupsSequence)


@pytest.mark.parametrize("clock", CLOCKS)
def test_what_moves_with_time_is_no_other_parameter(clock):
    datasets = timed_by(clock, ScanningSequence=["GR", "EP"], InversionTime=0)
    for n, dataset in enumerate(datasets):
        incidental = {"HeartRate": 60 + n, "SAR": 1 + n, "ImagingFrequency": 63.8 + n}
        updated(dataset, incidental | {"ImageComments": f"Motion: 0.{n}", "WindowWidth": 9 + n})
        dataset.RepetitionTime = "3.0" if n else "3"
        dataset.ContrastBolusAgent = "Gd" if n > 2 else ""
    assert sequences(datasets) == LOOP


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(
    ("keyword", "values"),
    [
        ("FlipAngle", [2, 5, 10, 15, 20, 30]),
        ("FlipAngle", [2, 2, 2, 15, 15, 15]),
        ("RepetitionTime", [100, 200, 400, 800, 1600, 3200]),
        ("InversionTime", [100, 1100, 2100] * 2),
        ("MagnetizationTransfer", ["NONE", "OFF_RESONANCE"] * 3),
        ("ReceiveCoilName", list("ABCDEF")),
        ("RescaleType", list("ABCDEF")),
        ("ImageComments", [f"b=1500(0.{n},0.5,0.1)" for n in SIX]),
        ("ImageComments", [f"T2 prep. duration = {10 * n} ms" for n in SIX]),
    ],
)
def test_another_varying_parameter_rules_time_out(clock, keyword, values):
    datasets = with_values(timed_by(clock), keyword, values)
    assert sequences(datasets, dynamic=False) == LOOP


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT])
@pytest.mark.parametrize(
    ("element", "values"),
    [
        ((0x0019, "GEMS_ACQU_01", 0xBC, "DS"), [n / 8 for n in SIX]),
        ((0x0043, "GEMS_PARM_01", 0x39, "IS"), [[200 * n, 8, 0, 0] for n in SIX]),
        ((0x0019, "SIEMENS MR HEADER", 0x0C, "IS"), [1000] * 6),
        ((0x2001, "Philips Imaging DD 001", 0x03, "FL"), [800] * 6),
        ((0x2005, f"{PHILIPS_MR}1", 0xB1, "FL"), [n / 8 for n in SIX]),
        ((0x2005, f"{PHILIPS_MR}5", 0x29, "CS"), ["LABEL", "CONTROL"] * 3),
        ((0x2005, f"{PHILIPS_MR}6", 0x72, "FL"), [100 + 300 * n for n in SIX]),
    ],
    ids=lambda value: f"{value[1]} {value[2]:x}" if isinstance(value, tuple) else "",
)
def test_so_does_one_in_a_private_element(element, values, syntax):
    classic = timed_by("TemporalPositionIdentifier")
    multi_frame, converted = enhanced("MR", 1, 6, 8), enhanced("MR", 1, 6, 8)
    for n, groups in frames_of(multi_frame):
        add_private(classic[n], *element, values[n])
        add_private(macro := item(), *element, values[n])
        add_private(groups, 0x2005, f"{PHILIPS_MR}5", 0x0F, "SQ", [macro])
        unassigned = {"UnassignedPerFrameConvertedAttributesSequence": [macro]}
        updated(converted.PerFrameFunctionalGroupsSequence[n], unassigned)
    assert sequences([*classic, multi_frame, converted], syntax) == []


@pytest.mark.parametrize(
    "sign",
    [
        {"ImageType": ["ORIGINAL", "PRIMARY", "DIFFUSION", "NONE"]},
        {"ImageType": ["ORIGINAL", "PRIMARY", "ASL", "NONE", "MOSAIC"]},
        {"ImageType": ["DERIVED", "PRIMARY", "T1 MAP"]},
        {"ImageType": ["DERIVED", "PRIMARY", "METABOLITE_MAP"]},
        {"ImageType": ["DERIVED", "PRIMARY", "PERFUSION", "RCBF"]},
        {"DiffusionBValue": 1000},
        {"SequenceName": "*ep_b1000t"},
        {"SeriesDescription": "T2map_trufi"},
        {"SeriesDescription": "ShMOLLI 5(1)1"},
        {"SeriesDescription": "ep2d_pcasl"},
    ],
    ids=str,
)
def test_some_images_are_never_a_dynamic_series(sign):
    assert sequences(timed_by("TemporalPositionIdentifier", **sign)) == []


@pytest.mark.parametrize(
    "harmless",
    [
        {"ImageType": ["ORIGINAL", "PRIMARY", "VELOCITY MAP", "P", "PCA"]},
        {"ImageType": ["ORIGINAL", "PRIMARY", "T1", "NONE"]},
        {"SeriesDescription": "T1 dynamic, basal"},
        {"SeriesDescription": "Aorta, phase diff"},
        {"DiffusionBValue": 0},
    ],
    ids=str,
)
def test_flow_and_contrast_series_are_not_taken_for_them(harmless):
    assert sequences(timed_by("TemporalPositionIdentifier", **harmless)) == LOOP


@pytest.mark.parametrize("sign", [{"ScanningSequence": ["GR", "IR"]}, {"InversionTime": 110}, {}])
def test_trigger_times_after_an_inversion_are_look_locker_but_perfusion_stays(sign):
    look_locker, perfusion = timed_by("TriggerTime", **sign), timed_by("AcquisitionTime", **sign)
    with_values(perfusion, "TriggerTime", [640, 655, 610, 700, 665, 590])
    for dataset in () if sign else look_locker + perfusion:
        add_private(dataset, 0x2001, "Philips Imaging DD 001", 0x1C, "CS", "INV")
    assert (sequences(look_locker), sequences(perfusion)) == ([], LOOP)


def test_trigger_times_in_bursts_are_inversion_times_but_a_running_clock_is_time():
    molli = [100, 1100, 2100, 180, 1180, 2180]
    assert sequences(with_values(cine_mr(1, 6, 8), "TriggerTime", molli)) == []
    as_acquired = timed_by("AcquisitionTime", ScanningSequence="IR")
    assert sequences(with_values(as_acquired, "TriggerTime", molli)) == []
    assert sequences(with_values(as_acquired, "TriggerTime", [2000 * n for n in SIX])) == LOOP


def test_frames_at_one_place_are_not_enough():
    assert sequences(cine_mr(1, 6, 8, TriggerTime=None)) == []
    assert sequences(timed_by("AcquisitionTime")[:3]) == []
    assert sequences(with_values(cine_mr(1, 3, 8), "TriggerTime", [300, 1300, 2300])) == []
    twice = with_values(timed_by("AcquisitionTime"), "TemporalPositionIdentifier", [1, 2, 3] * 2)
    assert sequences(twice) == []


@pytest.mark.parametrize("triggers", [[None] * 6, [600, 610, 620, 630, 640, 650], [640, 610] * 3])
def test_a_still_image_that_is_repeated_is_no_loop(triggers):
    stills = with_values(cine_mr(1, 6, 8), "AcquisitionTime", [f"101{n}00" for n in SIX])
    assert sequences(with_values(stills, "TriggerTime", triggers)) == []


def test_ct_perfusion_runs_past_midnight_with_a_changing_current():
    datasets = multiphase_ct("siemens", 1, 6, 8, ScanOptions=None)
    moments = [f"2024013123595{n}" for n in (4, 6, 8)] + [f"202402010000{n}0" for n in range(3)]
    with_values(datasets, "ImageComments", [f"B26f scan {n}" for n in SIX])
    with_values(datasets, "XRayTubeCurrent", [100 + n for n in SIX])
    assert sequences(with_values(datasets, "AcquisitionDateTime", moments)) == LOOP


def test_perfusion_is_a_loop_without_its_proton_density_images():
    datasets = with_values(cine_mr(1, 30, 2, TriggerTime=180), "FlipAngle", [5] * 2 + [15] * 28)
    with_values(datasets, "AcquisitionTime", [f"1015{n:02}" for n in range(30)])
    assert sequences(datasets) == [list(range(2, 30))]


def test_two_cines_of_one_slice_with_other_parameters_are_two_loops():
    datasets = with_values(cine_mr(1, 8, 8), "FlipAngle", [45] * 4 + [60] * 4)
    with_values(datasets, "TriggerTime", [0, 40, 80, 120] * 2)
    assert sequences(datasets) == [[0, 1, 2, 3], [4, 5, 6, 7]]


@pytest.mark.parametrize(
    "macros",
    [
        lambda n: {"MRTimingAndRelatedParametersSequence": [item(FlipAngle=2 + n)]},
        lambda n: {"MRArterialSpinLabelingSequence": [item(ASLContext="LABEL")]},
        lambda n: {"MRModifierSequence": [item(InversionRecovery="YES")]},
        lambda n: {"MRMetaboliteMapSequence": [item(MetaboliteMapDescription="ABCDEF"[n])]},
        lambda n: {"RealWorldValueMappingSequence": [item(LUTLabel="ABCDEF"[n])]},
        lambda n: {
            "MRDiffusionSequence": [
                item(DiffusionBMatrixSequence=[item(DiffusionBValueXX=100.0 * n)])
            ]
        },
    ],
    ids=lambda macros: next(iter(macros(0))),
)
def test_the_signs_are_read_from_functional_groups_at_any_depth(macros):
    dataset = enhanced("MR", 1, 6, 8)
    for n, groups in frames_of(dataset):
        updated(groups, macros(n))
    assert sequences([dataset]) == []


def test_a_private_dimension_rules_time_out_whatever_it_means():
    dataset = enhanced("MR", 2, 4, 8)
    dataset.DimensionIndexSequence[0].DimensionIndexPointer = 0x00991001
    assert sequences([dataset]) == [[0]]
    for _, groups in frames_of(dataset):
        groups.PlanePositionSequence[0].ImagePositionPatient = [0, 0, 0]
    assert sequences([dataset]) == []


def test_maps_in_the_object_they_were_computed_from_are_never_paired():
    dataset = enhanced("CT", 1, 8, 8)
    for n, groups in frames_of(dataset):
        kind = ["DERIVED", "PRIMARY", "PERFUSION", "QUANTITY"] if n > 3 else ["ORIGINAL", "PRIMARY"]
        groups.CTImageFrameTypeSequence = [item(FrameType=kind)]
    (plan,) = grouping_of(encoded([dataset])).sequences
    assert [(len(group.frames), group.paired) for group in plan.groups] == [(4, True), (4, False)]


@pytest.mark.parametrize(
    ("pattern", "dynamic"),
    [
        ("siemens-xa30/fmri/*", [True] * 3),
        ("siemens-xa30/dwi/*", [False]),
        ("siemens-xa30/asl/*", [False]),
        ("canon-diffusion/*", [False]),
        ("philips-asl/301*", [True]),
        ("philips-asl/402*", [False]),
    ],
)
def test_vendors_files(pattern, dynamic):
    plans = grouping_of(map(instance_in, shared_data("../vendor-data").glob(pattern))).sequences
    assert [plan.dynamic for plan in plans] == dynamic
