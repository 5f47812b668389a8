"""Skies by day and by night."""

import numpy as np

from .chance import PATTERN_SIZE, pattern_number

# Linear BGR.
BLUE, PALE, AURORA = (0.9, 0.42, 0.17), (1.0, 0.92, 0.85), (0.6, 2.0, 0.4)


def sky_and_sun(chance, patterns, rays, is_night):
    """The sky along each ray, the direction of the sun or the moon, and its light."""
    height = np.abs(rays[:, 1:2])
    sun = np.array([chance.about(1), -chance.scale(0.1, 3), chance.about(1)])
    sun /= np.linalg.norm(sun)
    zenith = chance.paint(0.2, 0.9) ** 0.5 if is_night else chance.near(BLUE)
    horizon = zenith * chance.near(1.6, 0.5) if is_night else chance.near(PALE, 0.25)
    sky = zenith + (horizon - zenith) * np.exp(-height * chance.scale(2, 10))

    places = rays[:, ::2] / (height + chance.scale(0.1, 0.5)) * chance.scale(10, 70, 2)
    columns, rows = (places + PATTERN_SIZE / 2).astype(int).T % PATTERN_SIZE
    density = patterns[pattern_number(chance, "noise"), rows, columns][:, None]
    cover = chance.between(-0.4, 0.5 if is_night else 1.3)
    clouds = np.clip((density + cover - 0.9) * chance.scale(1.5, 8), 0, 1)
    is_aurora = is_night and chance.happens(0.3)
    cloud = chance.near(AURORA if is_aurora else (1.7, 1.65, 1.6), 0.15)
    sky += clouds * (cloud * (1 - chance.between(0, 0.8) * density) - sky)

    if is_night:
        stars = chance.numpy.integers(0, len(rays), int(chance.scale(10, 1500)))
        sky[stars] += chance.scale(0.5, 15, (len(stars), 1))
    if chance.happens(0.3 if is_night else 0.7):
        away = 1 - rays @ sun
        sky += (chance.scale(0.001, 0.05) / (away + 3e-4) ** 0.9)[:, None]
    is_sunny = not is_night and cover < 0.8
    light = chance.near((0.85, 1, 1.1), 0.1) * (chance.scale(0.7, 3) if is_sunny else 0.05)
    return sky * (1 if is_night else chance.scale(0.7, 2)), sun, light
