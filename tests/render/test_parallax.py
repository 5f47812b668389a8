"""Parallax correction does no harm, on rendered rigs whose truth is known."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support import rigs, worlds
from support.stitching import (
    detail_errors,
    seam_strip,
    seam_variation,
    standing_pictures,
    stitched,
    true_settings,
    video_frames,
)

from fishstream.render.stitch.flow import SEARCH_STRIP, FlowEstimator
from fishstream.render.stitch.parallax import MIN_SHIFT
from fishstream.render.stitch.path import path_probabilities
from fishstream.render.stitch.stitcher import TICKS_PER_SECOND

CAMERA = replace(rigs.CONSUMER_CAMERA, fov=196.0, side=384)
WIDE_BARREL = replace(CAMERA, barrel=4.0)
PLAIN_ROOM = worlds.room(0, plain=True)
NEAR_THINGS = worlds.room(1).with_solids(*worlds.near_things())


def off_and_on(rig, world, count=1):
    pictures = standing_pictures(rig, world, count)
    frames, settings = video_frames(pictures, TICKS_PER_SECOND), true_settings(rig, pictures[:1])
    return stitched(frames, settings, parallax=False), stitched(frames, settings)


def flow_of(front, back):
    """In degrees, between two strips that are seen whole."""
    strips = [
        np.broadcast_to(each, SEARCH_STRIP.shape).astype(np.float32) for each in (front, back)
    ]
    return FlowEstimator([np.ones(SEARCH_STRIP.shape, np.float32)] * 2).estimate(strips)


def grain(seed, deviation):
    return np.random.default_rng(seed).normal(0, deviation, SEARCH_STRIP.shape)


@pytest.mark.parametrize(
    ("rig", "world"),
    [
        (WIDE_BARREL, PLAIN_ROOM),
        (replace(CAMERA, noise=5.0, flare=0.1), PLAIN_ROOM),
        (CAMERA, NEAR_THINGS),
    ],
    ids=["barrel", "noise and flare", "near things"],
)
def test_a_still_scene_holds_still(rig, world):
    off, on = off_and_on(rig, world, 8)
    assert seam_variation(on) < 1.25 * seam_variation(off)


def test_the_barrel_is_not_pulled_into_a_plain_wall():
    truth = WIDE_BARREL.truth(PLAIN_ROOM)
    for off, on in zip(*off_and_on(WIDE_BARREL, PLAIN_ROOM, 3), strict=True):
        assert (detail_errors(on, truth) - detail_errors(off, truth)).max() < 3
        assert seam_strip(on, 4).min() > seam_strip(off, 4).min() - 10


def test_near_things_come_closer_to_the_truth():
    truth = CAMERA.truth(NEAR_THINGS)
    off, on = (detail_errors(each[0], truth) for each in off_and_on(CAMERA, NEAR_THINGS))
    assert on.mean() < 0.65 * off.mean()
    assert on.max() < off.max()
    assert (on - off).max() < 3


@pytest.mark.parametrize("tones", [(30, 30), (70, 150), (210, 90)])
def test_two_barrels_are_not_matched_with_each_other(tones):
    """Each lens sees a wall, then the camera's body, and then the ring around its glass."""
    body = 3 + 1.5 * np.sin(np.linspace(0, 4 * np.pi, SEARCH_STRIP.shape[1]))
    depth = SEARCH_STRIP.offsets[:, None] - body
    front = np.interp(depth, (0, 0.4, 2, 2.4), (160, tones[0], *tones))
    shift = flow_of(front + grain(0, 1), front[::-1] + grain(1, 1))
    assert np.abs(shift[3:5, :, 1]).mean() < 0.2
    assert np.abs(shift).max() < 2


def test_nothing_moves_where_only_one_lens_has_texture():
    assert np.abs(flow_of(128 + grain(0, 30), 128 + grain(1, 0.3))).max() < MIN_SHIFT


@pytest.mark.parametrize("degrees", [-8, -3, 1])
def test_shared_texture_is_followed_however_near(degrees):
    front = 128 + grain(0, 30)
    shift = flow_of(front, np.roll(front, round(degrees / SEARCH_STRIP.step), axis=0))
    assert np.abs(shift - (0, degrees)).max() < 0.25


def test_path_probabilities_are_those_of_all_paths_together():
    """Two columns are fixed to one row, so the paths between them can be counted out."""
    rows, free, step_cost = 9, 3, 2.0
    costs = np.full((rows, 32), 25.0)
    costs[4] = 0
    costs[:, 10 : 10 + free] = np.random.default_rng(0).uniform(0, 5, (rows, free))
    expected = np.zeros((rows, free))
    for path in itertools.product(range(rows), repeat=free):
        cost = costs[path, range(10, 10 + free)].sum()
        cost += step_cost * np.abs(np.diff([4, *path, 4])).sum()
        expected[path, range(free)] += np.exp(-cost)
    found = path_probabilities(costs, step_cost)[:, 10 : 10 + free]
    assert found == pytest.approx(expected / expected.sum(axis=0), abs=0.005)
