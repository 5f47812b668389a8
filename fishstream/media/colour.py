"""From any colour space to that of an ordinary screen, by way of linear light.

Light is in BT.709's primaries, with 1 for diffuse white: 203 cd/m2 in HDR, as BT.2408 has it.
"""

from functools import cache

import numpy as np

from fishstream.frames import BT709, HLG, LINEAR, PQ, SRGB, PixelFormat
from fishstream.geometry.space import Array
from fishstream.system.compiling import compiled

WHITE_NITS = 203
PEAK_NITS = {PQ: 10000, HLG: 1000}
HLG_GAMMA = 1.2  # of the display that has that peak
KNEE = 0.5  # light below it is left as it is
STEPS = 65535  # in the tables that stand for the curves

BT2020, DISPLAY_P3 = 9, 12
# The chromaticities of red, green and blue. White is D65.
PRIMARIES = {
    BT709: ((0.640, 0.330), (0.300, 0.600), (0.150, 0.060)),
    BT2020: ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046)),
    DISPLAY_P3: ((0.680, 0.320), (0.265, 0.690), (0.150, 0.060)),
}
D65 = (0.3127, 0.3290)


def is_wide(pixels: PixelFormat) -> bool:
    """Whether the colours look wrong to a program that takes them for sRGB."""
    return pixels.is_hdr or (pixels.primaries in PRIMARIES and pixels.primaries != BT709)


def linear_light(picture: Array, pixels: PixelFormat) -> Array:
    """A BGR picture of whole numbers as light, in float32. Colours past the gamut go negative."""
    light = np.empty(picture.shape, np.float32)
    _to_light(picture, *_decoding(pixels, np.iinfo(picture.dtype).max), light)
    return light


def standard_range(picture: Array, pixels: PixelFormat, transfer: int, depth: int = 8) -> Array:
    """A BGR picture of whole numbers in BT.709's gamut, with HDR highlights rolled off."""
    peak = PEAK_NITS.get(pixels.transfer, WHITE_NITS) / WHITE_NITS
    return signal_of(linear_light(picture, pixels), transfer, depth, peak)


def signal_of(light: Array, transfer: int, depth: int, peak: float = 1.0) -> Array:
    """BGR light for an sRGB or a BT.709 screen. `peak` is the light that becomes white."""
    codes = _encoding(transfer, depth)
    signal = np.empty(light.shape, codes.dtype)
    _to_signal(light, peak, codes, signal)
    return signal


@cache
def _decoding(pixels: PixelFormat, top: int) -> tuple[Array, Array, Array, Array]:
    """The light of each code, what HLG multiplies it by at each luminance, and the matrices."""
    signal = np.linspace(0, 1, top + 1)
    gains = np.ones(STEPS + 1)
    if pixels.transfer == PQ:
        gains *= PEAK_NITS[PQ] / WHITE_NITS
    elif pixels.transfer == HLG:
        gains = PEAK_NITS[HLG] / WHITE_NITS * np.linspace(0, 1, STEPS + 1) ** (2 * (HLG_GAMMA - 1))
    usual = BT2020 if pixels.is_hdr else BT709
    to_xyz = _to_xyz(pixels.primaries if pixels.primaries in PRIMARIES else usual)
    to_bt709 = np.linalg.solve(_to_xyz(BT709), to_xyz)
    levels = _light_of(signal, pixels.transfer)
    return (
        levels.astype(np.float32),
        gains.astype(np.float32),
        to_xyz[1].astype(np.float32),
        to_bt709.astype(np.float32),
    )


def _light_of(signal: Array, transfer: int) -> Array:
    """From 0 to 1. The constants are those of BT.2100, and of sRGB for all the rest."""
    if transfer == PQ:
        root = signal ** (32 / 2523)
        ratio = np.maximum(root - 107 / 128, 0) / (2413 / 128 - 2392 / 128 * root)
        return np.asarray(ratio ** (8192 / 1305))
    if transfer == HLG:
        bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        return np.where(signal <= 0.5, signal**2 / 3, bright)
    if transfer == LINEAR:
        return signal
    return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)


@cache
def _encoding(transfer: int, depth: int) -> Array:
    """The code for each square root of light, which gives the shadows enough of the table."""
    light = np.linspace(0, 1, STEPS + 1) ** 2
    signal = light ** (1 / 2.4)  # BT.1886
    if transfer == SRGB:
        signal = np.where(light <= 0.0031308, 12.92 * light, 1.055 * signal - 0.055)
    return np.asarray(np.round(signal * (2**depth - 1)), np.uint8 if depth == 8 else np.uint16)


def _to_xyz(primaries: int) -> Array:
    """The matrix from blue, green and red."""
    *corners, white = ([x / y, 1, (1 - x - y) / y] for x, y in (*PRIMARIES[primaries][::-1], D65))
    columns = np.transpose(corners)
    return np.asarray(columns * np.linalg.solve(columns, white))


@compiled
def _to_light(
    picture: Array, levels: Array, gains: Array, weights: Array, matrix: Array, light: Array
) -> None:
    for y in range(picture.shape[0]):
        for x in range(picture.shape[1]):
            blue = levels[picture[y, x, 0]]
            green = levels[picture[y, x, 1]]
            red = levels[picture[y, x, 2]]
            luminance = weights[0] * blue + weights[1] * green + weights[2] * red
            gain = gains[min(int(np.sqrt(luminance) * STEPS + 0.5), STEPS)]
            for row in range(3):
                mixed = matrix[row, 0] * blue + matrix[row, 1] * green + matrix[row, 2] * red
                light[y, x, row] = gain * mixed


@compiled
def _to_signal(light: Array, peak: float, codes: Array, signal: Array) -> None:
    """Above the knee a hyperbola leads to white at the peak.

    It scales all three colours by what it does to the brightest, so that hues stay.
    """
    bend = 1 / (1 - KNEE) - 1 / (peak - KNEE)
    for y in range(light.shape[0]):
        for x in range(light.shape[1]):
            brightest = max(light[y, x, 0], light[y, x, 1], light[y, x, 2])
            scale = 1.0
            if bend > 0 and brightest > KNEE:
                excess = brightest - KNEE
                scale = (KNEE + excess / (1 + bend * excess)) / brightest
            for colour in range(3):
                value = light[y, x, colour] * scale
                value = min(value, 1.0) if value > 0 else 0.0  # also for what is not a number
                signal[y, x, colour] = codes[int(np.sqrt(value) * STEPS + 0.5)]
