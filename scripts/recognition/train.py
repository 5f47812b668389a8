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

from .dataset import inside_sample, up_sample
from .scenes import scene

SCENES = 2400
BATCH = 16
REPORT_STEPS = 500
LEARNING_RATE, WEIGHT_DECAY = 5e-3, 0.05


class TrainingConfig(NamedTuple):
    network: Callable
    widths: dict  # channels of each layer, by the name of its scale
    sample: Callable
    loss: Callable
    samples: int
    steps: int


CONFIGS = {
    "inside": TrainingConfig(
        networks.inside_network,
        {"fine": 16, "quarter": 24, "eighth": 32, "whole": 48, "out": 1},
        inside_sample,
        nn.functional.binary_cross_entropy_with_logits,
        samples=16_000,
        steps=11_000,
    ),
    "up": TrainingConfig(
        networks.up_network,
        {"fine": 16, "quarter": 24, "eighth": 48, "whole": 64, "out": len(networks.UP_DIRECTIONS)},
        up_sample,
        nn.functional.cross_entropy,
        samples=20_000,
        steps=7_000,
    ),
}


class Layers(nn.ModuleDict):
    """The trainable counterpart of `load_layers`. A layer is created when it is first called."""

    def __init__(self, widths):
        super().__init__()
        self.widths = widths

    def forward(self, name, planes, stride=1):
        if name not in self:
            width = next(self.widths[word] for word in name.split() if word in self.widths)
            side = 1 if stride == networks.UPSAMPLE else 4 if name == "fine" else 3
            convolution = nn.Conv2d(planes.shape[1], width, side, max(stride, 1), (side - 1) // 2)
            rest = [] if name == "out" else [nn.BatchNorm2d(width), nn.ReLU(inplace=True)]
            rest += [nn.Upsample(scale_factor=2)] if stride == networks.UPSAMPLE else []
            self[name] = nn.Sequential(convolution, *rest)
        return self[name](planes)

    def save(self, path):
        """Save the weights, with each batch normalisation folded into its convolution."""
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


def load_dataset(name, cache):
    def make():
        [scenes] = cached(cache / "scenes.npz", lambda: [[scene(seed) for seed in range(SCENES)]])
        config = CONFIGS[name]
        samples = (map(np.float16, config.sample(seed, scenes)) for seed in range(config.samples))
        return zip(*samples, strict=True)

    return map(torch.from_numpy, cached(cache / f"{name}.npz", make))


def rotated(planes, targets, random):
    """Rotate and perhaps mirror the inputs and their targets alike."""
    turns, is_mirrored = int(random.integers(4)), random.random() < 0.5

    def turn(pictures):
        pictures = torch.rot90(pictures, turns, (2, 3))
        return pictures.flip(3) if is_mirrored else pictures

    if targets.ndim == 4:
        return turn(planes), turn(targets)
    return turn(planes), targets[:, networks.up_permutation(turns, is_mirrored)]


def augmented(planes, targets, random):
    """Return a batch that is rotated, and whose planes are a little lighter or darker."""
    # If the target is a direction, batch statistics would reveal a rotation that all samples share.
    together = BATCH if targets.ndim == 4 else 1
    parts = zip(planes.split(together), targets.split(together), strict=True)
    planes, targets = map(torch.cat, zip(*(rotated(*part, random) for part in parts), strict=True))
    planes = planes.float()
    planes[:, :3] += 0.1 * torch.randn(BATCH, 1, 1, 1) + 0.03 * torch.randn(BATCH, 3, 1, 1)
    planes[:, 3] += 0.25 * torch.randn(BATCH, 1, 1)
    return planes.contiguous(memory_format=torch.channels_last), targets.float()


def train(name, cache):
    config = CONFIGS[name]
    planes, targets = load_dataset(name, cache)
    torch.manual_seed(0)
    random = np.random.default_rng(0)
    layers = Layers(config.widths)
    config.network(layers, planes[:BATCH].float())
    layers.to(memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(layers.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, LEARNING_RATE, config.steps, pct_start=0.1
    )
    losses = []
    for step in range(1, config.steps + 1):
        chosen = random.integers(len(planes), size=BATCH)
        batch, batch_targets = augmented(planes[chosen], targets[chosen], random)
        loss = config.loss(config.network(layers, batch), batch_targets)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
        if step % REPORT_STEPS == 0 or step == config.steps:
            print(f"{name}: step {step}, loss {np.mean(losses[-REPORT_STEPS:]):.4f}", flush=True)
            layers.save(Path(networks.__file__).with_name(f"{name}.npz"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=list(CONFIGS))
    parser.add_argument("--cache", type=Path, help="keeps the generated pictures between runs")
    arguments = parser.parse_args()
    # One thread always sums in the same order, so a run can be reproduced.
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    torch.set_flush_denormal(True)
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.networks:
            train(name, arguments.cache or Path(folder))


if __name__ == "__main__":
    main()
