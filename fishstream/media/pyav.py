"""Helpers that hide the differences between PyAV 18 and 19, and work around its gaps."""

import gc
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import av
import av.logging
from av.codec.hwaccel import HWAccel
from av.container import InputContainer

if TYPE_CHECKING:
    Packet: TypeAlias = av.Packet[Any]
else:
    Packet = av.Packet  # it is generic only in the stubs

MAJOR_VERSION = int(av.__version__.partition(".")[0])
# Bytes in a tag that are not UTF-8 are passed on unchanged: always in 19, on request in 18.
RAW_TAGS: dict[str, Any] = {"metadata_errors": "surrogateescape"} if MAJOR_VERSION < 19 else {}

# One set of options serves all formats, and 19 warns about those that a format does not use.
# The filter matches only warnings from this package's own calls.
warnings.filterwarnings("ignore", ".* did not use these options", module=r"fishstream\.")

_log_lock = threading.Lock()


class Ratio(Protocol):
    """A rational number as either version of PyAV returns it."""

    @property
    def numerator(self) -> int: ...

    @property
    def denominator(self) -> int: ...


def fraction(ratio: Ratio | None) -> Fraction:
    """Return a rate or a time base as a Fraction, or 0 if it is unknown.

    PyAV 18 gives a Fraction or None. 19 gives its own type, whose arithmetic has only 32 bits.
    """
    return Fraction(ratio.numerator, ratio.denominator) if ratio else Fraction(0)


def open_input(
    url: str,
    demuxer_options: dict[str, str],
    decoder_options: dict[str, str],
    timeout: float | None = None,
    demuxer: str | None = None,
    hwaccel: str | None = None,
) -> InputContainer:
    """Open a URL for reading.

    Args:
        demuxer: The name of the format, which FFmpeg otherwise detects.
        hwaccel: The device that decodes the video, such as "cuda".
    """
    container: InputContainer = av.open(
        url,
        "r",
        format=demuxer,
        container_options=demuxer_options,
        options=decoder_options,
        timeout=timeout,
        hwaccel=HWAccel(hwaccel, allow_software_fallback=True) if hwaccel else None,
        **RAW_TAGS,
    )
    return container


@contextmanager
def capture_ffmpeg_log() -> Iterator[list[tuple[int, str, str]]]:
    """Collect what FFmpeg logs on this thread, as (level, component, text).

    Some facts are available only from that log. Its settings belong to the whole process, so they
    are restored at the end, and the lock keeps two threads from restoring each other's.
    """
    with _log_lock:
        level = av.logging.get_level()
        skips_repeats = av.logging.get_skip_repeated()
        av.logging.set_level(av.logging.INFO)
        av.logging.set_skip_repeated(False)
        try:
            # The outer capture keeps other threads as silent as they were before.
            with av.logging.Capture(local=False), av.logging.Capture() as entries:
                yield entries
        finally:
            av.logging.set_level(level)
            av.logging.set_skip_repeated(skips_repeats)


def text_tags(tags: dict[str, str]) -> dict[str, str]:
    """Return the tags with keys in lower case, and with values that are valid Unicode."""
    return {key.lower(): as_text(value) for key, value in tags.items()}


def as_text(raw: str) -> str:
    """Replace the bytes of a tag that are not UTF-8, so that it can be printed and written."""
    return raw.encode(errors="surrogateescape").decode(errors="replace")


def free_old_resamplers() -> None:
    """Run the garbage collector, to free the audio resamplers that are no longer in use.

    Each has threads, and a reference cycle that a quiet process would never collect.
    """
    gc.collect()


def codec_delay(stream: av.AudioStream) -> Fraction:
    """Return the seconds that a decoder skips at the start of a track. PyAV 18 always gives 0."""
    codec = stream.codec_context
    return Fraction(getattr(codec, "initial_padding", 0), codec.sample_rate or 1)
