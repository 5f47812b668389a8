"""Draws random numbers, colours and textures from a seed."""

import cv2
import numpy as np

PATTERN_SIZE = 256
PATTERN_KINDS = ("noise", "tiles", "windows", "stripes", "patches")
PATTERNS_PER_KIND = 24


class Sampler:
    """A seeded random generator, with the distributions that the scenes need."""

    def __init__(self, *seed):
        self.generator = np.random.default_rng(seed)

    def uniform(self, low, high, size=None):
        return self.generator.uniform(low, high, size)

    def log_uniform(self, low, high, size=None):
        """Return a number whose logarithm is uniformly distributed."""
        return np.exp(self.uniform(np.log(low), np.log(high), size))

    def normal(self, spread, size=None):
        return self.generator.normal(0, spread, size)

    def integer(self, low, high):
        """Return an integer from `low` to `high`, including both."""
        return int(self.generator.integers(low, high + 1))

    def bernoulli(self, probability):
        return self.generator.random() < probability

    def choice(self, options, weights=None):
        probabilities = None if weights is None else np.divide(weights, sum(weights))
        return options[self.generator.choice(len(options), p=probabilities)]

    def jitter(self, colour, spread=0.3):
        """Return the colour with a random change of its brightness and its tint."""
        return colour * np.exp(self.normal(spread) + self.normal(spread / 2, 3))

    def surface_colour(self, darkest=0.03, lightest=0.85):
        """Return a linear BGR colour. Most are nearly grey, and more are warm than cold."""
        tint = self.normal(self.choice([0.03, 0.12, 0.8], [3, 2, 1]), 3)
        tint += self.choice([0.05, 0.2, 0.7]) * self.uniform(-0.2, 1) * np.array([-1, 0.1, 1])
        return np.exp(tint - tint.max()) * self.uniform(darkest**0.5, lightest**0.5) ** 2

    def noise(self, size, coarsest=3, roughness=0.7):
        """Return fractal noise from 0 to 1. `size` is the width and the height."""
        total = np.zeros(size[::-1], np.float32)
        cells, strength = coarsest, 1.0
        while cells <= max(size):
            grid = self.generator.standard_normal((cells, cells), np.float32)
            total += strength * cv2.resize(grid, size, interpolation=cv2.INTER_CUBIC)
            cells, strength = 2 * cells, strength * roughness
        return np.clip(0.5 + (total - total.mean()) / (4 * total.std()), 0, 1)


def patterns():
    """Return all textures, from 0 to 1, in the order of PATTERN_KINDS."""
    rng = Sampler(0)
    kinds = np.repeat(PATTERN_KINDS, PATTERNS_PER_KIND)
    return np.array([_pattern(rng, kind) for kind in kinds], np.float32)


def pattern_number(rng, kind):
    """Return the index of a random texture of this kind."""
    return PATTERN_KINDS.index(kind) * PATTERNS_PER_KIND + rng.integer(0, PATTERNS_PER_KIND - 1)


def _pattern(rng, kind):
    noise = rng.noise((PATTERN_SIZE, PATTERN_SIZE), rng.integer(3, 8), rng.uniform(0.6, 1))
    y, x = np.mgrid[:PATTERN_SIZE, :PATTERN_SIZE] / PATTERN_SIZE * 8
    if kind == "noise":
        return noise
    if kind == "tiles":
        marks = np.minimum(x % 1, y % 1) < rng.uniform(0.04, 0.12)
        marks = (x // 1 + y // 1) % 2 if rng.bernoulli(0.15) else marks
    elif kind == "windows":
        marks = (x % 1 < rng.uniform(0.4, 0.9)) & (y % 1 < rng.uniform(0.4, 0.8))
    elif kind == "stripes":
        marks = rng.uniform(0, 1, 32)[(rng.choice([x, y]) * 4).astype(int)]
    else:
        marks = np.zeros_like(noise)
        for _ in range(rng.integer(20, 400)):
            left, top = rng.uniform(0, PATTERN_SIZE, 2).astype(int)
            width, height = rng.log_uniform(3, 50, 2).astype(int)
            marks[top : top + height, left : left + width] = rng.uniform(0, 1)
    return 0.8 * marks + 0.2 * noise
