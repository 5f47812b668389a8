"""Rebuilds the networks' weights from generated scenes alone. It needs the `train` extra.

python -m scripts.recognition.train [inside] [up] [--cache FOLDER]
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from torch import nn

from fishstream.estimate import networks

from .lessons import inside_lesson, up_lesson
from .scenes import scene

SCENES = 2400
BATCH = 16
REPORT_STEPS = 500
LEARNING_RATE, WEIGHT_DECAY = 5e-3, 0.05


class Course(NamedTuple):
    network: Callable
    widths: dict  # channels of each layer, by the name of its scale
    lesson: Callable
    loss: Callable
    lessons: int
    steps: int


COURSES = {
    "inside": Course(
        networks.inside_network,
        {"fine": 16, "quarter": 24, "eighth": 32, "whole": 48, "out": 1},
        inside_lesson,
        nn.functional.binary_cross_entropy_with_logits,
        lessons=16_000,
        steps=11_000,
    ),
    "up": Course(
        networks.up_network,
        {"fine": 16, "quarter": 24, "eighth": 48, "whole": 64, "out": len(networks.UPS)},
        up_lesson,
        nn.functional.cross_entropy,
        lessons=20_000,
        steps=7_000,
    ),
}


class Layers(nn.ModuleDict):
    """The trainable twin of `trained_layers`. A layer is made when it is first called."""

    def __init__(self, widths):
        super().__init__()
        self.widths = widths

    def forward(self, name, planes, stride=1):
        if name not in self:
            width = next(self.widths[word] for word in name.split() if word in self.widths)
            side = 1 if stride == networks.ENLARGE else 4 if name == "fine" else 3
            convolution = nn.Conv2d(planes.shape[1], width, side, max(stride, 1), (side - 1) // 2)
            rest = [] if name == "out" else [nn.BatchNorm2d(width), nn.ReLU(inplace=True)]
            rest += [nn.Upsample(scale_factor=2)] if stride == networks.ENLARGE else []
            self[name] = nn.Sequential(convolution, *rest)
        return self[name](planes)

    def save(self, path):
        weights = {}
        for name, (convolution, *rest) in self.eval().items():
            if rest:
                convolution = nn.utils.fuse_conv_bn_eval(convolution, rest[0])
            weights[name] = convolution.weight.detach().half().contiguous().numpy()
            weights[f"{name} bias"] = convolution.bias.detach().numpy()
        np.savez_compressed(path, **weights)
        self.train()


def cached(path, make):
    if not path.exists():
        np.savez(path, *make())
    with np.load(path) as stored:
        return list(stored.values())


def lessons_of(name, cache):
    def make():
        [scenes] = cached(cache / "scenes.npz", lambda: [[scene(seed) for seed in range(SCENES)]])
        course = COURSES[name]
        lessons = (map(np.float16, course.lesson(seed, scenes)) for seed in range(course.lessons))
        return zip(*lessons, strict=True)

    return map(torch.from_numpy, cached(cache / f"{name}.npz", make))


def turned(planes, answers, random):
    """By the same quarter turns, and perhaps mirrored."""
    turns, is_mirrored = int(random.integers(4)), random.random() < 0.5

    def turn(pictures):
        pictures = torch.rot90(pictures, turns, (2, 3))
        return pictures.flip(3) if is_mirrored else pictures

    if answers.ndim == 4:
        return turn(planes), turn(answers)
    return turn(planes), answers[:, networks.turned_ups(turns, is_mirrored)]


def varied(planes, answers, random):
    """Turned, and with the planes a little lighter or darker."""
    # Where the answer is a direction, batch statistics would give away a turn shared by all.
    together = BATCH if answers.ndim == 4 else 1
    parts = zip(planes.split(together), answers.split(together), strict=True)
    planes, answers = map(torch.cat, zip(*(turned(*part, random) for part in parts), strict=True))
    planes = planes.float()
    planes[:, :3] += 0.1 * torch.randn(BATCH, 1, 1, 1) + 0.03 * torch.randn(BATCH, 3, 1, 1)
    planes[:, 3] += 0.25 * torch.randn(BATCH, 1, 1)
    return planes.contiguous(memory_format=torch.channels_last), answers.float()


def train(name, cache):
    course = COURSES[name]
    planes, answers = lessons_of(name, cache)
    torch.manual_seed(0)
    random = np.random.default_rng(0)
    layers = Layers(course.widths)
    course.network(layers, planes[:BATCH].float())
    layers.to(memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(layers.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, LEARNING_RATE, course.steps, pct_start=0.1
    )
    losses = []
    for step in range(1, course.steps + 1):
        chosen = random.integers(len(planes), size=BATCH)
        shown, wanted = varied(planes[chosen], answers[chosen], random)
        loss = course.loss(course.network(layers, shown), wanted)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
        if step % REPORT_STEPS == 0 or step == course.steps:
            print(f"{name}: step {step}, loss {np.mean(losses[-REPORT_STEPS:]):.4f}", flush=True)
            layers.save(Path(networks.__file__).with_name(f"{name}.npz"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=list(COURSES))
    parser.add_argument("--cache", type=Path, help="keeps the generated pictures between runs")
    arguments = parser.parse_args()
    # One thread adds in one order, so a run can be repeated.
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    torch.set_flush_denormal(True)
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.networks:
            train(name, arguments.cache or Path(folder))


if __name__ == "__main__":
    main()
