import numpy as np
import pytest
from pydicom import uid

from tests.support.archives import flip_bit
from tests.support.instances import (
    CT_VENDORS,
    beating_frames,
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
from tests.support.web_node import layout_of, loop_of

SLICES, PHASES = 3, 4
LOOPS = [beating_frames(PHASES, seed=z) for z in range(SLICES)]


def series_per_slice():
    cine = cine_mr(SLICES, PHASES)
    for z, number in enumerate([1, 3, 2]):  # the middle one was acquired last
        own = {"SeriesInstanceUID": new_uid(), "SeriesNumber": number}
        for image in cine[z * PHASES : (z + 1) * PHASES]:
            updated(image, own | {"SeriesDescription": f"sax_b{z}"})
    return cine


def volume_per_phase():
    study, volumes = {"StudyInstanceUID": new_uid(), "SeriesInstanceUID": new_uid()}, []
    for t in range(PHASES):
        volume = enhanced("CT", SLICES, PHASES, InstanceNumber=t + 1, **study)
        groups = list(volume.PerFrameFunctionalGroupsSequence)
        volume.PerFrameFunctionalGroupsSequence = groups[t::PHASES]
        volumes.append(set_pixels(volume, volume.pixel_array[t::PHASES]))
    return volumes


DYNAMIC = {
    "cine": lambda: cine_mr(SLICES, PHASES),
    "series per slice": series_per_slice,
    "enhanced": lambda: [enhanced("MR", SLICES, PHASES)],
    "enhanced by phase": lambda: [enhanced("CT", SLICES, PHASES, by_phase=True)],
    "volume per phase": volume_per_phase,
    **{name: lambda name=name: multiphase_ct(name, SLICES, PHASES) for name in CT_VENDORS},
}


def values_of(node, dataset, stack):
    loops = (loop_of(node, dataset, stack, number) for number in range(len(stack["slices"])))
    return [[frame["values"] for frame in loop] for loop in loops]


@pytest.mark.parametrize("kind", DYNAMIC)
def test_every_layout_is_slices_by_phases_before_and_after_packing(node, make_node, kind):
    datasets = DYNAMIC[kind]()
    node.add(reversed(datasets))
    first = datasets[0]
    (stack,) = layout_of(node, first)["stacks"]
    assert np.array_equal(values_of(node, first, stack), LOOPS)
    assert loop_of(node, first, stack, 1, "?view=preview") == []
    node.pack()
    assert layout_of(make_node(), first)["stacks"] == [stack]  # read anew, from the packs
    assert np.array_equal(values_of(node, first, stack), LOOPS)
    previews = loop_of(node, first, stack, 1, "?view=preview")
    assert [frame["phase"] for frame in previews] == [0, 2]
    for frame in previews:
        error = frame["values"].astype(int) - LOOPS[1][frame["phase"]]
        assert np.abs(error).max() <= frame["bound"]
    quick = loop_of(node, first, stack, 1, "?view=quick")
    assert [frame["phase"] for frame in quick] == [0, 2]
    for frame in quick:
        means = LOOPS[1][frame["phase"]].reshape(16, 2, 16, 2).mean((1, 3))
        assert np.abs(frame["values"] - means).max() <= frame["bound"]


def test_a_cine_that_arrived_compressed_plays_at_its_own_speed(node):
    cine = cine_mr(SLICES, PHASES)
    node.add(cine, uid.JPEGLSLossless)
    (stack,) = layout_of(node, cine[0])["stacks"]
    assert np.array_equal(values_of(node, cine[0], stack), LOOPS)
    assert stack["frame_milliseconds"] == 40


def test_a_mixed_study(node, settle):
    study = {"StudyInstanceUID": new_uid()}
    stack = static_stack(4, SeriesNumber=1, **study)
    stack[1].InstanceNumber, stack[2].InstanceNumber = 3, 2
    clip = set_pixels(colour(SeriesNumber=3, FrameTime=33, **study), LOOPS[0])
    screen = colour(SeriesNumber=2, **study)
    node.add([*stack, screen, clip, report(**study)])
    settle()
    layout = layout_of(node, clip)
    still, coloured, moving = layout["stacks"]
    assert np.array_equal(values_of(node, clip, still), [[each.pixel_array] for each in stack])
    assert loop_of(node, clip, still, 0)[0]["intercept"] == -1024
    assert np.array_equal(values_of(node, clip, coloured), [[screen.pixel_array]])
    assert np.array_equal(values_of(node, clip, moving), LOOPS[:1])
    assert (moving["frame_milliseconds"], layout["without_pixels"]) == (33, 1)


def test_views_in_other_directions_and_other_patients_stay_apart(node):
    study = {"StudyInstanceUID": new_uid()}
    long_axis = cine_mr(1, 4, ImageOrientationPatient=[0, 1, 0, 0, 0, 1], **study)
    node.add([*cine_mr(1, 4, **study), *long_axis, *cine_mr(1, 4, PatientID="OTHER", **study)])
    owners = [stack["patient"] for stack in layout_of(node, long_axis[0])["stacks"]]
    rows = node.get("/page/studies").json()["studies"]
    assert {row["patient_id"]: owners.count(row["patient"]) for row in rows} == {
        "TEST1": 2,
        "OTHER": 1,
    }


def test_a_late_instance_outdates_the_stack(node):
    cine = cine_mr(1, 5)
    node.add(cine[:4])
    (old,) = layout_of(node, cine[0])["stacks"]
    node.add(cine[4:])
    assert node.get(f"/page/studies/{cine[0].StudyInstanceUID}/{old['key']}/0").status_code == 404
    assert layout_of(node, cine[0])["stacks"][0]["slices"] == [5]


def test_an_unreadable_instance_is_counted_until_it_is_repaired(node):
    cine = cine_mr(1, 5)
    node.add(cine)
    flip_bit(node.file_of(cine[2]))
    assert layout_of(node, cine[0])["unreadable"] == 1
    node.add(cine)
    assert layout_of(node, cine[0])["unreadable"] == 0
