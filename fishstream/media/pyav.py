"""All that differs between PyAV 18 and 19. The rest of the package uses what both have."""

import gc
import warnings
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import av
from av.codec.hwaccel import HWAccel
from av.container import InputContainer

if TYPE_CHECKING:
    Packet: TypeAlias = av.Packet[Any]
else:
    Packet = av.Packet  # it is generic only in the stubs

MAJOR_VERSION = int(av.__version__.partition(".")[0])
# Bytes in a tag that are not UTF-8 come through as they are: always in 19, on request in 18.
RAW_TAGS: dict[str, Any] = {"metadata_errors": "surrogateescape"} if MAJOR_VERSION < 19 else {}

# One set of options serves all formats, and 19 warns of those that a format has no use for.
warnings.filterwarnings("ignore", ".* did not use these options", module=r"fishstream\.")


class Ratio(Protocol):
    @property
    def numerator(self) -> int: ...

    @property
    def denominator(self) -> int: ...


def fraction(ratio: Ratio | None) -> Fraction:
    """A rate or a time base as a Fraction, or 0 if it is unknown.

    18 gives a Fraction or None. 19 gives its own type, whose arithmetic has only 32 bits.
    """
    return Fraction(ratio.numerator, ratio.denominator) if ratio else Fraction(0)


def open_input(
    url: str,
    demuxing: dict[str, str],
    decoding: dict[str, str],
    timeout: float | None = None,
    demuxer: str | None = None,
    hwaccel: HWAccel | None = None,
) -> InputContainer:
    container: InputContainer = av.open(
        url,
        "r",
        format=demuxer,
        container_options=demuxing,
        options=decoding,
        timeout=timeout,
        hwaccel=hwaccel,
        **RAW_TAGS,
    )
    return container


def text_tags(tags: dict[str, str]) -> dict[str, str]:
    """Tags with their keys in lower case, and as text that can be printed and written."""
    return {key.lower(): as_text(value) for key, value in tags.items()}


def as_text(raw: str) -> str:
    return raw.encode(errors="surrogateescape").decode(errors="replace")


def free_old_resamplers() -> None:
    """Each has threads, and a cycle of references that a quiet process would never collect."""
    gc.collect()


def codec_delay(stream: av.AudioStream) -> Fraction:
    """The seconds that a copy of this track tells its decoder to skip. 18 does not say."""
    codec = stream.codec_context
    return Fraction(getattr(codec, "initial_padding", 0), codec.sample_rate or 1)
