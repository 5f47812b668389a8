"""What lenses, sensors and people do to a picture. Pictures are float BGR from 0 to 1."""

import string

import cv2
import numpy as np


def size_of(picture):
    return picture.shape[1], picture.shape[0]


def graded(chance, panorama):
    """Another exposure, contrast and white balance, or no colour at all. 8 bits in and out."""
    gamma = chance.scale(2, 5) if chance.happens(0.08) else chance.scale(0.75, 1.7)
    gain = chance.scale(0.08, 0.6) if chance.happens(0.1) else chance.scale(0.75, 1.25)
    white = np.percentile(panorama[::4, ::4], 97) + 1
    curve = np.clip(255 * gain * (np.arange(256) / white) ** gamma, 0, 255).astype(np.uint8)
    saturation = 0 if chance.happens(0.12) else chance.scale(0.6, 1.5) / gamma**0.5
    mixing = saturation * np.eye(3) + (1 - saturation) / 3
    balance = np.exp(chance.about(chance.pick([0.02, 0.1]) * bool(saturation), (3, 1)))
    return cv2.transform(cv2.LUT(panorama, curve), balance * mixing)


def roughened(chance, picture):
    """With the small things that a real scene has and a traced one lacks."""
    if chance.happens(0.5):
        return picture
    grain = chance.noise(size_of(picture), chance.count(3, 30), 1.0)[..., None]
    return picture * (1 + (grain - 0.5) * np.float32(chance.scale(0.05, 0.7)))


def cluttered(chance, picture):
    """With shapes of any size and of the picture's own colours, or black, in front of the scene."""
    if chance.happens(0.6):
        return picture
    picture = np.ascontiguousarray(picture)
    size = np.array(size_of(picture))
    for _ in range(int(chance.scale(2, 60))):
        spread = min(size) * chance.pick([0.01, 0.03, 0.08, 0.25], [10, 10, 4, 1])
        corners = size * chance.between(0, 1, 2) + chance.about(spread, (chance.count(3, 7), 2))
        x, y = (size * chance.between(0, 1, 2)).astype(int)
        colour = np.minimum(picture[y, x] * chance.pick([0.05, 0.4, 1, 1.6]), 1)
        outline = cv2.convexHull(corners.astype(np.int32))
        cv2.fillConvexPoly(picture, outline, colour.tolist())
    return picture


def behind_skyline(chance, picture, reach, angle):
    """Dark trees and roofs reach in from the rim."""
    heights = chance.noise((128, 1), chance.count(4, 12), 0.8)[0] - chance.between(0.1, 0.6)
    if chance.happens(0.4):
        heights = np.repeat(heights[::4], 4)
    depth = heights[(angle / (2 * np.pi) * 128).astype(int) % 128] * chance.scale(0.08, 0.6)
    is_hidden = (reach > 1 - depth)[..., None]
    return np.where(is_hidden, picture * np.float32(chance.between(0, 0.3)), picture)


def in_barrel(chance, picture, reach, angle, surround):
    """The picture inside its circle, which is where `reach` is under 1."""
    falloff = np.minimum(reach, 1) ** np.float32(chance.scale(2, 16))
    picture = picture * (1 - np.float32(chance.between(0, 0.85) ** 2) * falloff)[..., None]
    softness = chance.scale(0.01, 0.05) if chance.happens(0.75) else chance.scale(0.05, 0.2)
    fringe = np.float32(chance.between(0, 0.012)) * np.float32([1, 0, -0.5])
    cover = np.clip((1 + fringe - reach[..., None]) / np.float32(softness) + 0.3, 0, 1)
    outside = np.zeros_like(picture) + np.float32(surround)
    if chance.happens(0.6):
        outside += _stray_light(chance, picture, reach, angle)
    return outside + cover * (picture - outside)


def _stray_light(chance, picture, reach, angle):
    """A glow around the rim, and rings where the barrel reflects the scene."""
    radii = np.linspace(1, 2, 200)
    profile = chance.scale(0.02, 0.5) * np.exp((1 - radii) / chance.scale(0.02, 0.3))
    for _ in range(chance.count(0, 4)):
        distance = (radii - 1 - chance.scale(0.03, 0.4)) / chance.scale(0.005, 0.05)
        profile += chance.scale(0.02, 0.3) * np.exp(-(distance**2))
    if chance.happens(0.3):
        profile += chance.scale(0.03, 0.2) * (radii < chance.between(1.05, 1.4))
    sway = np.sin(angle * chance.count(1, 3) + np.float32(chance.between(0, 7)))
    glow = np.interp(reach, radii, profile).astype(np.float32) * (1 + chance.between(0, 1) * sway)
    blurred = cv2.resize(
        cv2.resize(picture, (8, 8), interpolation=cv2.INTER_AREA), size_of(picture)
    )
    tint = chance.near(1, 0.3).astype(np.float32)
    return glow[..., None] * tint * (picture if chance.happens(0.15) else blurred)


def surround_colour(chance):
    dim, grey = chance.scale(0.005, 0.15), chance.between(0.1, 1)
    options = [0, dim, chance.near(dim, 0.2), grey, 1, chance.between(0, 1, 3)]
    return chance.pick(options, [45, 30, 12, 4, 6, 3])


def with_round_things(chance, picture):
    """Plates, balls and rings of flare, none of which is a lens."""
    picture = picture.copy()
    size = np.array(size_of(picture))
    for _ in range(chance.count(1, 4)):
        center = (size * chance.between(0.15, 0.85, 2)).astype(int)
        radii = (min(size) * chance.scale(0.05, 0.5) * chance.scale(0.85, 1.15, 2)).astype(int)
        layer = picture.copy()
        thickness = chance.pick([-1, -1, 2])
        cv2.ellipse(layer, center, radii, 0, 0, 360, (chance.paint() ** 0.45).tolist(), thickness)
        opacity = chance.between(0.3, 1)
        picture = cv2.addWeighted(layer, opacity, picture, 1 - opacity, 0)
    return picture


def recorded(chance, picture):
    """As 8 bits, with flare, noise, captions and compression."""
    if chance.happens(0.15):
        flare = chance.noise((6, 6), 2) ** 3 * np.float32(chance.scale(0.03, 0.4))
        picture = picture + cv2.resize(flare, size_of(picture))[..., None]
    noise = chance.numpy.standard_normal(picture.shape[:2], np.float32)[..., None]
    level = 0 if chance.happens(0.4) else chance.scale(0.2, 4)
    frame = np.clip(picture * 255 + np.float32(level) * noise + 0.5, 0, 255).astype(np.uint8)
    for _ in range(chance.pick([0, 1, 4], [5, 2, 2])):
        _caption(chance, frame)
    if chance.happens(0.4):
        quality = (cv2.IMWRITE_JPEG_QUALITY, chance.count(60, 98))
        frame = cv2.imdecode(cv2.imencode(".jpg", frame, quality)[1], cv2.IMREAD_COLOR)
    return frame


def _caption(chance, frame):
    size = np.array(size_of(frame))
    height = max(4, round(min(size) * chance.scale(0.02, 0.07)))
    left, top = (size * chance.numpy.beta(0.3, 0.4, 2) * 0.92).astype(int)
    colour = chance.pick([(255, 255, 255), chance.between(0, 255, 3).tolist()])
    if chance.happens(0.15):  # a logo
        frame[top : top + 3 * height, left : left + chance.count(2, 6) * height] = colour
        return
    for line in range(1, chance.pick([2, 2, 7])):
        text = "".join(chance.numpy.choice(list(string.printable[:62]), chance.count(2, 20)))
        cv2.putText(frame, text, (left, top + line * height), colour, cv2.FontFace("sans"), height)
