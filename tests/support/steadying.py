"""Rigs that move, and how level and steady a correction leaves them."""

from fractions import Fraction

import numpy as np
from scipy.spatial.transform import Rotation

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.view import View
from fishstream.jobs.motion import measure
from fishstream.media.read.source import Source, SourceInfo
from fishstream.motion.live import LiveStabilizer
from fishstream.settings import Settings
from support import rigs, worlds


def cornering(time):
    """6 m/s through a bend of 6 degrees a second, on a vehicle that rolls a little."""
    heading = 6 * time
    angle, radius = np.radians(heading), 6 / np.radians(6)
    position = np.array([radius * (1 - np.cos(angle)) - 3, 0, radius * np.sin(angle)])
    return rigs.Pose(position, rigs.turned(heading, 0, 4 * np.sin(time)))


def gliding(time):
    """6 m/s straight ahead, without any turn."""
    return rigs.Pose(np.array([0, 0, 6 * time]))


def avenue():
    """Tall hedges close to a road, under a few clouds. Nearly all that shows streams past."""
    road = worlds.box((0, 2, 0), (4000, 1, 4000), 0.13, worlds.PLAIN)
    hedges = [worlds.box((x, -1, 0), (2, 7, 400), 0.15, worlds.GRAIN, 4) for x in (-5, 7)]
    clouds = [
        worlds.ellipsoid((x, -500, 900), (300, 150, 200), 0.8, period=400) for x in (-90, 300)
    ]
    return worlds.World(np.full_like(worlds.sky(), 0.4), [road, *hedges, *clouds])


def with_bus(world):
    """A world over time, in which a bus passes 1.6 metres ahead and fills a lens's view."""

    def at(time):
        bus = worlds.box((7 * time - 14, -0.3, 2.85), (12, 3.6, 2.5), 0.3, worlds.POSTERS, 4)
        return world.with_solids(bus)

    return at


class Recording(Source):
    """A rig's frames in memory. Its camera has ideal lenses, whatever the rig's curve is."""

    def __init__(self, rig, world, path, seconds, rate):
        self.pictures, self.rate = list(rig.frames(world, path, seconds, rate)), rate
        self.times = np.arange(len(self.pictures)) / rate
        self.turns = np.array([path(time).rotation for time in self.times])
        layout = "dual-fisheye" if rig.lenses == 2 else "fisheye"
        lenses = default_lenses(layout, rig.size)
        self.camera = Camera(layout, tuple(it.with_fov(rig.fov / rig.fill) for it in lenses))
        pixels = Frame.of(self.pictures[0]).format
        duration = Fraction(len(self.pictures), rate)
        self.info = SourceInfo("the rig", "video", rig.size, pixels, duration=duration)

    def frames(self, start=Fraction(0), end=None):
        for index, picture in enumerate(self.pictures):
            if start <= Fraction(index, self.rate) < (end or np.inf):
                yield Frame.of(picture, Fraction(index, self.rate))

    def corrected(self, options):
        """Where the corrected camera looks in the world, at each frame."""
        correction = measure(self, self.camera, options)
        return self.turns @ np.array([correction.at(time) for time in self.times])

    def corrected_live(self, options):
        settings = Settings(self.camera, (View("equirect", 360),), stabilization=options)
        live = LiveStabilizer()
        return self.turns @ np.array([live.rotation(frame, settings) for frame in self.frames()])


def jitters(turns):
    """Degrees by which each step between frames differs from the one before."""
    steps = Rotation.from_matrix(turns[:-1].swapaxes(1, 2) @ turns[1:]).as_rotvec(degrees=True)
    return np.linalg.norm(np.diff(steps, axis=0), axis=1)
