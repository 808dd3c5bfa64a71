"""What the encoder achieves, on data whose entropy is known and on real data."""

import imagecodecs
import numpy as np
import pytest
from scipy import ndimage

import codec
from benchmarks.codec.previews import haar_psnr_lp, psnr_lp
from benchmarks.datasets import REFERENCES, reference_sequences, whole_set
from tests.codec.sequences import assert_round_trip, beating_disc, in_field_of_view
from tests.support.environment import shared_data


def bits(frames, **options):
    return 8 * len(assert_round_trip(frames, **options)) / frames.size


def gaussian_noise(sigma, shape=(10, 128, 128)):
    return np.rint(np.random.default_rng(0).normal(1000, sigma, shape)).astype(np.uint16)


def entropy(values):
    shares = np.unique(values, return_counts=True)[1] / values.size
    return -(shares * np.log2(shares)).sum()


@pytest.mark.parametrize("sigma", [0.7, 4, 300])
def test_white_noise_costs_its_entropy_even_when_lifted(sigma):
    frames = gaussian_noise(sigma)
    assert bits(frames, motion_budget=0) < 1.005 * entropy(frames) + 0.04


def test_the_tilt_wins_back_what_the_rounding_of_the_update_loses():
    frames = gaussian_noise(0.7)
    assert bits(frames, motion_budget=0) < 1.02 * bits(frames, preview=False)


def test_regions_with_different_textures_get_their_own_weights():
    steps = gaussian_noise(3, (8, 128, 64)).astype(np.int32) - 1000
    frames = np.concatenate([steps.cumsum(axis=1), steps[::-1, ::-1].cumsum(axis=2)], axis=2)
    assert bits(frames.astype(np.int16), preview=False) < entropy(steps) + 0.25


def test_padding_outside_the_field_of_view_is_nearly_free():
    frames = gaussian_noise(4)
    padded = in_field_of_view(frames.astype(np.int16), fill=-2000)
    assert bits(padded) < 1.03 * bits(frames) * np.mean(padded > 0)


@pytest.mark.parametrize("scale", [16, 2.5])
def test_unused_grey_levels_are_nearly_free_and_the_bound_holds(scale):
    frames = beating_disc(6, 96, 96)
    stretched = np.rint(frames * scale).astype(np.uint16)
    assert bits(stretched) < 1.03 * bits(frames)
    assert 0 < codec.describe(codec.encode(stretched, preview_bound=40)).preview_bound <= 40


def test_the_default_bound_follows_the_range_or_the_noise():
    frames = beating_disc(height=3000)
    assert codec.describe(codec.encode(frames)).preview_bound == round(np.ptp(frames) / 100)
    assert codec.describe(codec.encode(gaussian_noise(10))).preview_bound in (19, 20, 21)


def test_a_bound_of_zero_makes_the_preview_the_acquired_frames():
    frames = beating_disc()
    data = codec.encode(frames, preview_bound=0)
    np.testing.assert_array_equal(codec.decode_preview(data), frames[::2])


def test_a_larger_budget_buys_a_better_preview_and_is_kept():
    frames = beating_disc(6, 96, 96, noise=3)
    budgets = [0, 0.02, 0.1, 0.3]
    streams = [assert_round_trip(frames, motion_budget=budget) for budget in budgets]
    assert not np.any(codec.decode_motion(streams[0]))
    assert np.all(np.diff([psnr_lp(frames, data) for data in streams]) > 0.3)
    for budget, data in zip(budgets, streams, strict=True):
        assert len(data) <= (1 + budget) * len(streams[0])


def test_the_budget_holds_where_edges_are_dearest():
    """In resampled data an edge spoils a very sharp prediction."""
    frames = ndimage.zoom(beating_disc(6, 40, 40, noise=30, height=900), (1, 3, 3))
    assert len(codec.encode(frames)) <= 1.02 * len(codec.encode(frames, motion_budget=0))


def test_edges_follow_a_shift():
    texture = ndimage.gaussian_filter(gaussian_noise(300, (70, 70)), 1)
    frames = np.stack([texture[3:67, 3:67], texture[5:69, 2:66]])
    dy, dx = codec.decode_motion(assert_round_trip(frames, motion_budget=1))
    assert np.mean((dy == 2) & (dx == -1)) > 0.5


@pytest.mark.parametrize("name", REFERENCES)
def test_real_cine_loops(name):
    shared_data(name)
    frames = reference_sequences()[name]
    data = assert_round_trip(frames)
    assert 8 * len(data) / frames.size < 0.98 * REFERENCES[name].vanilc_bits
    assert len(data) <= 1.02 * len(codec.encode(frames, motion_budget=0))
    assert psnr_lp(frames, data) >= haar_psnr_lp(frames) + 1


def test_a_real_ct_stack_is_smaller_than_jpeg_xl():
    shared_data("ct-chest")
    frames = whole_set("ct-chest")[0][:3]
    peer = sum(len(imagecodecs.jpegxl_encode(one, lossless=True, effort=7)) for one in frames)
    assert len(assert_round_trip(frames, preview=False)) < peer
