"""Renders frames of every layout from level panoramas, with faults, and counts what is recognised.

python -m scripts.recognition.measure [--cases 600] [--seed 0] PANORAMA...
"""

import argparse
import math
from collections import Counter

import cv2
import numpy as np

from fishstream.estimate.layout_detection import find_layout

from .frames import random_frame
from .sampling import Sampler
from .scenes import mount_of

PANORAMA_SIZE = (1280, 640)
FRAME_PIXELS = 560 * 560
CIRCLE_TOLERANCE = 0.06  # of the radius


def cases(paths, count, seed):
    pictures = (cv2.imread(str(path)) for path in paths)
    panoramas = [cv2.resize(each, PANORAMA_SIZE, interpolation=cv2.INTER_AREA) for each in pictures]
    for number in range(count):
        rng = Sampler(4, seed, number)
        yield random_frame(rng, rng.choice(panoramas), mount_of(number), FRAME_PIXELS)


def verdict(frame, found):
    """Classify the result. Doubt is right for a photo, and for a lens that fills the frame."""
    if frame.layout == "flat":
        return "wrong and sure" if found.sure else "right"
    if (found.layout, found.stereo) != (frame.layout, frame.stereo):
        return "wrong and sure" if found.sure else "wrong, with a warning"
    if frame.layout == "fisheye" and frame.circles:
        [circle], [truth] = found.circles, frame.circles
        if not circle or _circle_error(circle, truth) > CIRCLE_TOLERANCE:
            return "wrong and sure" if circle and circle.is_clear else "wrong, with a warning"
    is_doubtful = frame.layout == "fisheye" and not frame.circles
    return "right" if found.sure or is_doubtful else "right, but doubted"


def _circle_error(circle, truth):
    radius = np.mean(truth[2:])
    shift = math.dist(circle.center, truth[:2] - 0.5)
    return max(shift, abs(np.mean(circle.radius) - radius)) / radius


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panoramas", nargs="+")
    parser.add_argument("--cases", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    frames = cases(arguments.panoramas, arguments.cases, arguments.seed)
    counts = Counter(verdict(frame, find_layout([frame.picture])) for frame in frames)
    for name, count in counts.most_common():
        print(f"{count / arguments.cases:6.1%} {name}")


if __name__ == "__main__":
    main()
