"""Random numbers, colours and patterns."""

import cv2
import numpy as np

PATTERN_SIZE = 256
PATTERN_KINDS = ("noise", "tiles", "windows", "stripes", "patches")
PATTERNS_OF_A_KIND = 24


class Chance:
    def __init__(self, *seed):
        self.numpy = np.random.default_rng(seed)

    def between(self, low, high, size=None):
        return self.numpy.uniform(low, high, size)

    def scale(self, low, high, size=None):
        """Evenly spread in the logarithm."""
        return np.exp(self.between(np.log(low), np.log(high), size))

    def about(self, spread, size=None):
        return self.numpy.normal(0, spread, size)

    def count(self, low, high):
        return int(self.numpy.integers(low, high + 1))

    def happens(self, probability):
        return self.numpy.random() < probability

    def pick(self, options, weights=None):
        shares = None if weights is None else np.divide(weights, sum(weights))
        return options[self.numpy.choice(len(options), p=shares)]

    def near(self, colour, spread=0.3):
        return colour * np.exp(self.about(spread) + self.about(spread / 2, 3))

    def paint(self, darkest=0.03, lightest=0.85):
        """Linear BGR. Most things are nearly grey, and more are warm than cold."""
        tint = self.about(self.pick([0.03, 0.12, 0.8], [3, 2, 1]), 3)
        tint += self.pick([0.05, 0.2, 0.7]) * self.between(-0.2, 1) * np.array([-1, 0.1, 1])
        return np.exp(tint - tint.max()) * self.between(darkest**0.5, lightest**0.5) ** 2

    def noise(self, size, coarsest=3, roughness=0.7):
        """Clouds from 0 to 1, of a width and a height."""
        total = np.zeros(size[::-1], np.float32)
        cells, strength = coarsest, 1.0
        while cells <= max(size):
            grid = self.numpy.standard_normal((cells, cells), np.float32)
            total += strength * cv2.resize(grid, size, interpolation=cv2.INTER_CUBIC)
            cells, strength = 2 * cells, strength * roughness
        return np.clip(0.5 + (total - total.mean()) / (4 * total.std()), 0, 1)


def patterns():
    """Textures from 0 to 1, kind after kind."""
    chance = Chance(0)
    kinds = np.repeat(PATTERN_KINDS, PATTERNS_OF_A_KIND)
    return np.array([_pattern(chance, kind) for kind in kinds], np.float32)


def pattern_number(chance, kind):
    return PATTERN_KINDS.index(kind) * PATTERNS_OF_A_KIND + chance.count(0, PATTERNS_OF_A_KIND - 1)


def _pattern(chance, kind):
    noise = chance.noise((PATTERN_SIZE, PATTERN_SIZE), chance.count(3, 8), chance.between(0.6, 1))
    y, x = np.mgrid[:PATTERN_SIZE, :PATTERN_SIZE] / PATTERN_SIZE * 8
    if kind == "noise":
        return noise
    if kind == "tiles":
        marks = np.minimum(x % 1, y % 1) < chance.between(0.04, 0.12)
        marks = (x // 1 + y // 1) % 2 if chance.happens(0.15) else marks
    elif kind == "windows":
        marks = (x % 1 < chance.between(0.4, 0.9)) & (y % 1 < chance.between(0.4, 0.8))
    elif kind == "stripes":
        marks = chance.between(0, 1, 32)[(chance.pick([x, y]) * 4).astype(int)]
    else:
        marks = np.zeros_like(noise)
        for _ in range(chance.count(20, 400)):
            left, top = chance.between(0, PATTERN_SIZE, 2).astype(int)
            width, height = chance.scale(3, 50, 2).astype(int)
            marks[top : top + height, left : left + width] = chance.between(0, 1)
    return 0.8 * marks + 0.2 * noise
