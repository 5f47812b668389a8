"""Parsers for single values, as typed after a flag, passed as a keyword or written in a profile.

Each parser returns a clean value, or raises ValueError with the rest of a sentence that starts
with the value's name.
"""

import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable
from fractions import Fraction
from numbers import Real
from pathlib import Path
from typing import Any

from fishstream.errors import UsageError, closest_match

Parser = Callable[[Any], Any]

MAX_SIDE = 32766  # cv2.remap counts pixels in 16 bits
MAX_PIXELS = 2**28  # twice a 16K panorama
AUTOMATIC_FOVS = ("fit", "all")
MAX_ELLIPSE_ASPECT = 4
LONGEST_QUOTE = 60
LONGEST_TEXT = 1000
LONGEST_TIME = 10**7  # seconds
HUGE = 1e9
BIT_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
LOWEST_BITRATE, HIGHEST_BITRATE = 10**4, 10**9
FRAME_RATES = (1e-5, 1000)
NTSC_RATES = (23.98, 29.97, 47.95, 59.94, 119.88)
FRACTIONS_HINT = "only profiles use fractions of the frame"
DECIMAL_COMMAS = "seems to have decimal commas; write each number with a point, as in [0.12, 1.0]"
WITH_COMMA = r"[-+]?[\d.]{1,30}, ?[-+]?[\d.]{1,30}(?:[eE][-+]?\d{1,3})?"
# Control codes, line breaks, marks that reorder text, and bytes that were not Unicode.
NOT_TEXT = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def parsed(name: str, parser: Parser, value: object) -> Any:
    """Return the parsed value, or raise a UsageError that starts with `name`."""
    try:
        return parser(value)
    except ValueError as error:
        raise UsageError(f"{name} {error}") from None


def quoted(value: object) -> str:
    shown = repr(value)
    return shown if len(shown) <= LONGEST_QUOTE else shown[:LONGEST_QUOTE] + "..."


def normal_name(name: str) -> str:
    """Return the form in which names are compared: lower case, with hyphens between words."""
    return re.sub(r"[\s_]+", "-", unicodedata.normalize("NFKC", name).strip().lower())


def comma_problem(typed: str) -> str:
    """Say what is wrong with digits around a comma: 190,5 is one number, but 190,195 is two."""
    found = re.fullmatch(r"[-+]?(\d+),(\d+)([eE].*)?", typed)
    is_decimal = found and (found[3] or found[2][0] == "0" or not _are_alike(found[1], found[2]))
    if is_decimal:
        return f"has a decimal comma in {typed}; write {typed.replace(',', '.')}"
    return f"takes one number, not {quoted(typed)}"


def _are_alike(first: str, second: str) -> bool:
    return min(int(first), int(second)) >= max(10, int(first) / 2, int(second) / 2)


def number(value: object) -> float:
    """Parse a finite number. A unit of degrees after it is ignored."""
    if isinstance(value, str):
        if found := re.fullmatch(rf"\s*({WITH_COMMA})\s*°?\s*", value):
            raise ValueError(comma_problem(found[1]))
        text = re.sub(r"\s*(°|º|deg|degrees)\s*$", "", value).replace("\N{MINUS SIGN}", "-")
    elif isinstance(value, Real) and not isinstance(value, bool):
        text = str(value)
    else:
        text = ""
    try:
        result = float(text)
    except ValueError:
        raise ValueError(f"must be a number, not {quoted(value)}") from None
    if not math.isfinite(result):
        raise ValueError(f"must be a finite number, not {quoted(value)}")
    return result


def between(low: float, high: float) -> Parser:
    def parse(value: object) -> float:
        result = number(value)
        if not low <= result <= high:
            raise ValueError(f"must be from {low:g} to {high:g}, not {result:g}")
        return result

    return parse


def whole(low: int, high: int) -> Parser:
    def parse(value: object) -> int:
        result = between(low, high)(value)
        if result != int(result):
            raise ValueError(f"must be a whole number, not {result:g}")
        return int(result)

    return parse


def numbers(each: Parser, fewest: int, most: int, example: str) -> Parser:
    """Return a parser for a list of numbers, or for numbers with commas between them."""

    def parse(value: Any) -> tuple[float, ...]:
        if isinstance(value, str):
            items: list[object] = list(value.strip(" ()[]").split(","))
        else:
            is_array = getattr(value, "ndim", 0) > 0  # numpy is not loaded here
            items = list(value) if is_array or isinstance(value, list | tuple) else [value]
        if not fewest <= len(items) <= most:
            hint = "; is there a decimal comma?" if len(items) > most else ""
            raise ValueError(f"must look like {example}, not {quoted(value)}{hint}")
        return tuple(each(item) for item in items)

    return parse


def one_of(names: Iterable[str]) -> Parser:
    """Return a parser for one of these names, which suggests the nearest for a misspelling."""

    def parse(value: object) -> str:
        name = normal_name(str(value))
        if name not in names:
            choices = ", ".join(names)
            guess = closest_match(name[:LONGEST_QUOTE], names)
            raise ValueError(
                f"cannot be {quoted(value)}; did you mean {guess}? Choose from {choices}"
            )
        return name

    return parse


def boolean(value: object) -> bool:
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    word = str(value).strip().lower()
    if word not in words:
        raise ValueError(f"must be true or false, not {quoted(value)}")
    return words[word]


def text(value: object) -> str:
    if not isinstance(value, str) or NOT_TEXT.search(value) or len(value) > LONGEST_TEXT:
        raise ValueError(f"must be one line of text, not {quoted(value)}")
    return value


def path(value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"must be a file name, not {quoted(value)}")
    return Path(value)


def is_within_limits(size: tuple[int, int]) -> bool:
    """Return whether a picture of this size can be read or written."""
    return max(size) <= MAX_SIDE and size[0] * size[1] <= MAX_PIXELS


def too_large(size: tuple[int, int]) -> str:
    """Return the end of a message about a size that is past the limits."""
    limits = f"{MAX_SIDE} pixels a side and {MAX_PIXELS // 10**6} megapixels"
    return f"{size[0]}x{size[1]}, over the limit of {limits}"


def size(value: object) -> tuple[int, int]:
    """Parse a width and a height, such as 1920x1080."""
    if isinstance(value, str):
        value = re.sub(r"\s*[xX×*]\s*", ",", value)
    width, height = numbers(whole(1, int(HUGE)), 2, 2, "1920x1080")(value)
    if not is_within_limits((width, height)):
        raise ValueError(f"is {too_large((width, height))}")
    return width, height


def bitrate(value: object) -> int:
    """Parse a bit rate, such as 800k, 2.5M or 4 Mbit/s."""
    found = re.fullmatch(r"(.*?)\s*([kmg]?)(b|bps|b/s|bits?/s|bits?)?", str(value).strip(), re.I)
    if not found or not found[1][:1].isdecimal():
        raise ValueError(f"must be a rate such as 4M or 800k, not {quoted(value)}")
    bits = round(number(found[1]) * BIT_UNITS[found[2].lower()])
    if bits < LOWEST_BITRATE and not found[2]:
        raise ValueError(f"is in bits a second; did you mean {bits}{'M' if bits < 100 else 'k'}?")
    if not LOWEST_BITRATE <= bits <= HIGHEST_BITRATE:
        raise ValueError(f"must be from 10k to 1000M, not {quoted(value)}")
    return bits


def seconds(value: object) -> float:
    """Parse a time in seconds, as MM:SS or as HH:MM:SS."""
    parts = str(value).strip().removesuffix("s").split(":")
    if len(parts) > 3 or parts[0].startswith("-"):
        raise ValueError(f"must be a time from 0 up, such as 90 or 00:01:30, not {quoted(value)}")
    total = 0.0
    for part in parts:
        total = 60 * total + between(0, LONGEST_TIME)(part)
    return total


def frame_rate(value: object) -> Fraction:
    """Parse a rate such as 25, 0.5 or 30000/1001. 29.97 stands for the exact NTSC rate."""
    frames, is_ratio, period = str(value).strip().removesuffix("fps").partition("/")
    rate = number(frames) / (between(1 / HUGE, HUGE)(period) if is_ratio else 1)
    between(*FRAME_RATES)(rate)
    if not is_ratio and round(rate, 2) in NTSC_RATES:
        return Fraction(1000 * round(rate), 1001)
    return Fraction(rate).limit_denominator(10**4 if rate > 1 else 10**6)


def positive_seconds(value: object) -> float:
    result = seconds(value)
    if result == 0:
        raise ValueError("must be more than 0")
    return result


angle = between(-3600, 3600)
field_of_view = between(1, 360)


def view_fov(value: object) -> float | str:
    """Parse a view's field of view, which may be one of `AUTOMATIC_FOVS`."""
    word = str(value).strip().lower()
    return word if word in AUTOMATIC_FOVS else float(field_of_view(value))


def center_in_pixels(value: object) -> tuple[float, float]:
    x, y = numbers(between(-MAX_SIDE, 2 * MAX_SIDE), 2, 2, "959.5,539.5")(value)
    if 0 < min(x, y) < 1 and max(x, y) <= 1:
        raise ValueError(f"takes pixels, such as 959.5,539.5, not {x:g},{y:g}; {FRACTIONS_HINT}")
    return x, y


def radii_in_pixels(value: object) -> tuple[float, float]:
    """Parse the radius of a circle, or the two radii of an ellipse."""
    radii = numbers(_length_in_pixels, 1, 2, "500, or 500,480 for an ellipse")(value)
    if max(radii) > MAX_ELLIPSE_ASPECT * min(radii):
        raise ValueError(
            f"{radii[0]:g},{radii[1]:g} is a very narrow ellipse; is that a decimal comma?"
        )
    return radii[0], radii[-1]


def _length_in_pixels(value: object) -> float:
    if 0 < number(value) < 1:
        raise ValueError(f"takes pixels, such as 500, not {number(value):g}; {FRACTIONS_HINT}")
    return float(between(1, 10 * MAX_SIDE)(value))
