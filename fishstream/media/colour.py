"""Converts wide-gamut and HDR colours to those of an ordinary screen, through linear light.

Linear light has BT.709's primaries. 1 is diffuse white, which BT.2408 puts at 203 cd/m2 in HDR.
"""

from functools import cache

import numpy as np

from fishstream.frames import BT709, HLG, LINEAR, PQ, SRGB, PixelFormat
from fishstream.geometry.space import Array
from fishstream.system.compiling import compiled

WHITE_NITS = 203
PEAK_NITS = {PQ: 10000, HLG: 1000}
HLG_GAMMA = 1.2  # the system gamma of a display with that peak
KNEE = 0.5  # tone mapping leaves the light below this level unchanged
TABLE_STEPS = 65535  # in the lookup tables of the transfer functions

BT2020, DISPLAY_P3 = 9, 12  # code points of H.273
# The chromaticities of red, green and blue. White is D65.
PRIMARIES = {
    BT709: ((0.640, 0.330), (0.300, 0.600), (0.150, 0.060)),
    BT2020: ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046)),
    DISPLAY_P3: ((0.680, 0.320), (0.265, 0.690), (0.150, 0.060)),
}
D65 = (0.3127, 0.3290)


def is_wide_gamut(pixels: PixelFormat) -> bool:
    """Return whether the colours would look wrong in a program that assumes sRGB."""
    return pixels.is_hdr or (pixels.primaries in PRIMARIES and pixels.primaries != BT709)


def to_linear_light(picture: Array, pixels: PixelFormat) -> Array:
    """Convert an integer BGR picture to float32 light. Colours outside the gamut go negative."""
    light = np.empty(picture.shape, np.float32)
    _decode_kernel(picture, *_decoding_tables(pixels, np.iinfo(picture.dtype).max), light)
    return light


def to_standard_range(picture: Array, pixels: PixelFormat, transfer: int, depth: int = 8) -> Array:
    """Convert an integer BGR picture to BT.709's gamut, and roll off its HDR highlights."""
    peak = PEAK_NITS.get(pixels.transfer, WHITE_NITS) / WHITE_NITS
    return encode_light(to_linear_light(picture, pixels), transfer, depth, peak)


def encode_light(light: Array, transfer: int, depth: int, peak: float = 1.0) -> Array:
    """Apply the sRGB or BT.709 transfer function to BGR light. `peak` is mapped to white."""
    codes = _encoding_table(transfer, depth)
    signal = np.empty(light.shape, codes.dtype)
    _encode_kernel(light, peak, codes, signal)
    return signal


@cache
def _decoding_tables(pixels: PixelFormat, white_code: int) -> tuple[Array, Array, Array, Array]:
    """Return the arguments of `_decode_kernel` for a format.

    They are the light of each code, the gain at each luminance (HLG's OOTF), the weights that
    give luminance, and the matrix to BT.709's primaries.
    """
    signal = np.linspace(0, 1, white_code + 1)
    gains = np.ones(TABLE_STEPS + 1)
    if pixels.transfer == PQ:
        gains *= PEAK_NITS[PQ] / WHITE_NITS
    elif pixels.transfer == HLG:
        gains = (
            PEAK_NITS[HLG]
            / WHITE_NITS
            * np.linspace(0, 1, TABLE_STEPS + 1) ** (2 * (HLG_GAMMA - 1))
        )
    default_primaries = BT2020 if pixels.is_hdr else BT709
    to_xyz = _xyz_matrix(pixels.primaries if pixels.primaries in PRIMARIES else default_primaries)
    to_bt709 = np.linalg.solve(_xyz_matrix(BT709), to_xyz)
    levels = _linearize(signal, pixels.transfer)
    return (
        levels.astype(np.float32),
        gains.astype(np.float32),
        to_xyz[1].astype(np.float32),
        to_bt709.astype(np.float32),
    )


def _linearize(signal: Array, transfer: int) -> Array:
    """Convert a signal to light from 0 to 1, with BT.2100's constants or else sRGB's."""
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
def _encoding_table(transfer: int, depth: int) -> Array:
    """Return the code for each square root of light. The root gives the shadows more entries."""
    light = np.linspace(0, 1, TABLE_STEPS + 1) ** 2
    signal = light ** (1 / 2.4)  # BT.1886
    if transfer == SRGB:
        signal = np.where(light <= 0.0031308, 12.92 * light, 1.055 * signal - 0.055)
    return np.asarray(np.round(signal * (2**depth - 1)), np.uint8 if depth == 8 else np.uint16)


def _xyz_matrix(primaries: int) -> Array:
    """Return the matrix from blue, green and red to CIE XYZ."""
    *corners, white = ([x / y, 1, (1 - x - y) / y] for x, y in (*PRIMARIES[primaries][::-1], D65))
    columns = np.transpose(corners)
    return np.asarray(columns * np.linalg.solve(columns, white))


@compiled
def _decode_kernel(
    picture: Array, levels: Array, gains: Array, weights: Array, matrix: Array, light: Array
) -> None:
    """Fill `light` from the codes in `picture`, with the tables of `_decoding_tables`."""
    for y in range(picture.shape[0]):
        for x in range(picture.shape[1]):
            blue = levels[picture[y, x, 0]]
            green = levels[picture[y, x, 1]]
            red = levels[picture[y, x, 2]]
            luminance = weights[0] * blue + weights[1] * green + weights[2] * red
            gain = gains[min(int(np.sqrt(luminance) * TABLE_STEPS + 0.5), TABLE_STEPS)]
            for row in range(3):
                mixed = matrix[row, 0] * blue + matrix[row, 1] * green + matrix[row, 2] * red
                light[y, x, row] = gain * mixed


@compiled
def _encode_kernel(light: Array, peak: float, codes: Array, signal: Array) -> None:
    """Fill `signal` with the codes of `light`. Above the knee, a hyperbola maps `peak` to white.

    All three channels are scaled by the factor of the brightest, so that hues do not change.
    """
    curvature = 1 / (1 - KNEE) - 1 / (peak - KNEE)
    for y in range(light.shape[0]):
        for x in range(light.shape[1]):
            brightest = max(light[y, x, 0], light[y, x, 1], light[y, x, 2])
            scale = 1.0
            if curvature > 0 and brightest > KNEE:
                excess = brightest - KNEE
                scale = (KNEE + excess / (1 + curvature * excess)) / brightest
            for channel in range(3):
                value = light[y, x, channel] * scale
                value = min(value, 1.0) if value > 0 else 0.0  # NaN becomes 0 too
                signal[y, x, channel] = codes[int(np.sqrt(value) * TABLE_STEPS + 0.5)]
