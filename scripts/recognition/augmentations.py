"""Simulates the flaws of real pictures. Pictures are float BGR from 0 to 1."""

import string

import cv2
import numpy as np


def size_of(picture):
    return picture.shape[1], picture.shape[0]


def graded(rng, panorama):
    """Change the exposure, contrast, saturation and white balance of an 8-bit panorama."""
    gamma = rng.log_uniform(2, 5) if rng.bernoulli(0.08) else rng.log_uniform(0.75, 1.7)
    gain = rng.log_uniform(0.08, 0.6) if rng.bernoulli(0.1) else rng.log_uniform(0.75, 1.25)
    white = np.percentile(panorama[::4, ::4], 97) + 1
    curve = np.clip(255 * gain * (np.arange(256) / white) ** gamma, 0, 255).astype(np.uint8)
    saturation = 0 if rng.bernoulli(0.12) else rng.log_uniform(0.6, 1.5) / gamma**0.5
    mixing = saturation * np.eye(3) + (1 - saturation) / 3
    balance = np.exp(rng.normal(rng.choice([0.02, 0.1]) * bool(saturation), (3, 1)))
    return cv2.transform(cv2.LUT(panorama, curve), balance * mixing)


def roughened(rng, picture):
    """Sometimes add the fine texture that a real scene has and a ray-traced one lacks."""
    if rng.bernoulli(0.5):
        return picture
    grain = rng.noise(size_of(picture), rng.integer(3, 30), 1.0)[..., None]
    return picture * (1 + (grain - 0.5) * np.float32(rng.log_uniform(0.05, 0.7)))


def cluttered(rng, picture):
    """Sometimes draw random polygons over the scene, in its own colours or black."""
    if rng.bernoulli(0.6):
        return picture
    picture = np.ascontiguousarray(picture)
    size = np.array(size_of(picture))
    for _ in range(int(rng.log_uniform(2, 60))):
        spread = min(size) * rng.choice([0.01, 0.03, 0.08, 0.25], [10, 10, 4, 1])
        corners = size * rng.uniform(0, 1, 2) + rng.normal(spread, (rng.integer(3, 7), 2))
        x, y = (size * rng.uniform(0, 1, 2)).astype(int)
        colour = np.minimum(picture[y, x] * rng.choice([0.05, 0.4, 1, 1.6]), 1)
        outline = cv2.convexHull(corners.astype(np.int32))
        cv2.fillConvexPoly(picture, outline, colour.tolist())
    return picture


def behind_skyline(rng, picture, relative_radius, angle):
    """Darken an irregular band along the rim, like trees and roofs around an all-sky camera."""
    heights = rng.noise((128, 1), rng.integer(4, 12), 0.8)[0] - rng.uniform(0.1, 0.6)
    if rng.bernoulli(0.4):
        heights = np.repeat(heights[::4], 4)
    depth = heights[(angle / (2 * np.pi) * 128).astype(int) % 128] * rng.log_uniform(0.08, 0.6)
    is_hidden = (relative_radius > 1 - depth)[..., None]
    return np.where(is_hidden, picture * np.float32(rng.uniform(0, 0.3)), picture)


def in_barrel(rng, picture, relative_radius, angle, surround):
    """Add vignetting, a soft rim and a surround. The rim is at a relative radius of 1."""
    falloff = np.minimum(relative_radius, 1) ** np.float32(rng.log_uniform(2, 16))
    picture = picture * (1 - np.float32(rng.uniform(0, 0.85) ** 2) * falloff)[..., None]
    softness = rng.log_uniform(0.01, 0.05) if rng.bernoulli(0.75) else rng.log_uniform(0.05, 0.2)
    fringe = np.float32(rng.uniform(0, 0.012)) * np.float32([1, 0, -0.5])
    cover = np.clip((1 + fringe - relative_radius[..., None]) / np.float32(softness) + 0.3, 0, 1)
    outside = np.zeros_like(picture) + np.float32(surround)
    if rng.bernoulli(0.6):
        outside += _stray_light(rng, picture, relative_radius, angle)
    return outside + cover * (picture - outside)


def _stray_light(rng, picture, relative_radius, angle):
    """Return a glow around the rim, and rings where the lens barrel reflects the scene."""
    radii = np.linspace(1, 2, 200)
    profile = rng.log_uniform(0.02, 0.5) * np.exp((1 - radii) / rng.log_uniform(0.02, 0.3))
    for _ in range(rng.integer(0, 4)):
        distance = (radii - 1 - rng.log_uniform(0.03, 0.4)) / rng.log_uniform(0.005, 0.05)
        profile += rng.log_uniform(0.02, 0.3) * np.exp(-(distance**2))
    if rng.bernoulli(0.3):
        profile += rng.log_uniform(0.03, 0.2) * (radii < rng.uniform(1.05, 1.4))
    sway = np.sin(angle * rng.integer(1, 3) + np.float32(rng.uniform(0, 7)))
    glow = np.interp(relative_radius, radii, profile).astype(np.float32) * (
        1 + rng.uniform(0, 1) * sway
    )
    blurred = cv2.resize(
        cv2.resize(picture, (8, 8), interpolation=cv2.INTER_AREA), size_of(picture)
    )
    tint = rng.jitter(1, 0.3).astype(np.float32)
    return glow[..., None] * tint * (picture if rng.bernoulli(0.15) else blurred)


def surround_colour(rng):
    dim, grey = rng.log_uniform(0.005, 0.15), rng.uniform(0.1, 1)
    options = [0, dim, rng.jitter(dim, 0.2), grey, 1, rng.uniform(0, 1, 3)]
    return rng.choice(options, [45, 30, 12, 4, 6, 3])


def with_round_things(rng, picture):
    """Draw ellipses that stand for plates, balls and flare, and are not image circles."""
    picture = picture.copy()
    size = np.array(size_of(picture))
    for _ in range(rng.integer(1, 4)):
        center = (size * rng.uniform(0.15, 0.85, 2)).astype(int)
        radii = (min(size) * rng.log_uniform(0.05, 0.5) * rng.log_uniform(0.85, 1.15, 2)).astype(
            int
        )
        layer = picture.copy()
        thickness = rng.choice([-1, -1, 2])
        cv2.ellipse(
            layer, center, radii, 0, 0, 360, (rng.surface_colour() ** 0.45).tolist(), thickness
        )
        opacity = rng.uniform(0.3, 1)
        picture = cv2.addWeighted(layer, opacity, picture, 1 - opacity, 0)
    return picture


def recorded(rng, picture):
    """Convert to 8 bits, with flare, noise, captions and JPEG compression."""
    if rng.bernoulli(0.15):
        flare = rng.noise((6, 6), 2) ** 3 * np.float32(rng.log_uniform(0.03, 0.4))
        picture = picture + cv2.resize(flare, size_of(picture))[..., None]
    noise = rng.generator.standard_normal(picture.shape[:2], np.float32)[..., None]
    level = 0 if rng.bernoulli(0.4) else rng.log_uniform(0.2, 4)
    frame = np.clip(picture * 255 + np.float32(level) * noise + 0.5, 0, 255).astype(np.uint8)
    for _ in range(rng.choice([0, 1, 4], [5, 2, 2])):
        _caption(rng, frame)
    if rng.bernoulli(0.4):
        quality = (cv2.IMWRITE_JPEG_QUALITY, rng.integer(60, 98))
        frame = cv2.imdecode(cv2.imencode(".jpg", frame, quality)[1], cv2.IMREAD_COLOR)
    return frame


def _caption(rng, frame):
    size = np.array(size_of(frame))
    height = max(4, round(min(size) * rng.log_uniform(0.02, 0.07)))
    left, top = (size * rng.generator.beta(0.3, 0.4, 2) * 0.92).astype(int)
    colour = rng.choice([(255, 255, 255), rng.uniform(0, 255, 3).tolist()])
    if rng.bernoulli(0.15):  # a logo
        frame[top : top + 3 * height, left : left + rng.integer(2, 6) * height] = colour
        return
    for line in range(1, rng.choice([2, 2, 7])):
        text = "".join(rng.generator.choice(list(string.printable[:62]), rng.integer(2, 20)))
        cv2.putText(frame, text, (left, top + line * height), colour, cv2.FontFace("sans"), height)
