"""Choosing a container, an encoder, its options and its pixel format."""

import logging
import os
from dataclasses import dataclass, replace

import av

from fishstream.config import OutputOptions
from fishstream.errors import UsageError, closest_match
from fishstream.frames import PixelFormat
from fishstream.geometry.space import Size
from fishstream.media.hardware import usable_encoder
from fishstream.media.pixels import (
    CHROMA_STEPS,
    YUV_DEPTHS,
    format_name,
    note_tone_mapping,
    yuv_name,
)
from fishstream.media.write.quality import PRESETS, quality_options
from fishstream.system.threads import thread_count

log = logging.getLogger(__name__)

MUXERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".webm": "webm"}
ENCODERS = {
    "h264": "libx264",
    "hevc": "libx265",
    "h265": "libx265",
    "vp9": "libvpx-vp9",
    "av1": "libsvtav1",
    "prores": "prores_ks",
    "ffv1": "ffv1",
}
# These are for editing and archives, so they keep the source's chroma. Others get 4:2:0.
MASTERING_ENCODERS = ("prores_ks", "ffv1")
# What hardware encoders take in place of these.
INTERLEAVED = {"yuv420p": "nv12", "yuv420p10le": "p010le"}
MOST_THREADS = 32
NARROWEST_FOR_X265 = 50  # below this it writes past its buffers, at any height and preset
AS_TEN_BIT_HEVC = "--codec hevc --pixel-format yuv420p10le"
# The option that holds an encoder's own parameters.
PARAMETERS = {"libx264": "x264-params", "libx265": "x265-params", "libsvtav1": "svtav1-params"}
# These size their thread pools from the machine unless they are told otherwise.
OWN_POOLS = {"libx265": "pools", "libsvtav1": "lp"}
FIXED_OPTIONS = {
    "libx265": {"x265-params": "log-level=error"},
    "libvpx-vp9": {"row-mt": "1"},
    "ffv1": {"level": "3"},
}


@dataclass(frozen=True)
class Encoder:
    name: str
    options: dict[str, str]
    asked_format: str | None
    is_default: bool  # no --codec was given

    @classmethod
    def choose(cls, encoding: OutputOptions, muxer: str) -> "Encoder":
        asked = (encoding.codec or ("vp9" if muxer == "webm" else "h264")).strip().lower()
        if (usable := usable_encoder(asked)) != asked:
            preset = encoding.preset if encoding.preset in PRESETS else None  # not the chip's own
            planar = {interleaved: planar for planar, interleaved in INTERLEAVED.items()}
            pixel_format = planar.get(encoding.pixel_format or "", encoding.pixel_format)
            software = replace(encoding, codec=usable, preset=preset, pixel_format=pixel_format)
            return cls.choose(software, muxer)
        name = ENCODERS.get(asked.replace(".", ""), asked)
        try:
            codec = av.Codec(name, "w")
        except ValueError:
            guess = closest_match(asked, ENCODERS)
            raise UsageError(
                f"there is no encoder called {asked!r}; did you mean {guess}?"
            ) from None
        if codec.type != "video":
            raise UsageError(f"--codec {asked} is not for video")
        options = FIXED_OPTIONS.get(codec.name, {}) | quality_options(codec.name, encoding)
        encoder = cls(codec.name, options, encoding.pixel_format, not encoding.codec)
        if codec.name in OWN_POOLS and thread_count() < (os.cpu_count() or 1):
            encoder = encoder.with_parameters({OWN_POOLS[codec.name]: str(thread_count())})
        if encoder.asked_format and encoder.asked_format not in encoder.formats:
            choices = ", ".join(encoder.formats)
            raise UsageError(f"{asked} cannot write {encoder.asked_format}; it has {choices}")
        if codec.name == "libsvtav1":
            os.environ.setdefault("SVT_LOG", "1")  # errors only
        return encoder

    def with_parameters(self, parameters: dict[str, str]) -> "Encoder":
        """With more of the library's own parameters, which FFmpeg takes in one option."""
        if not parameters:
            return self
        key = PARAMETERS[self.name]
        texts = [self.options.get(key), *(f"{name}={value}" for name, value in parameters.items())]
        return replace(self, options=self.options | {key: ":".join(filter(None, texts))})

    @property
    def formats(self) -> list[str]:
        return [each.name for each in av.Codec(self.name, "w").video_formats or ()]

    @property
    def threads(self) -> int:
        """x265 would take this for frames in flight, and refuse more than 16; 0 lets it choose."""
        return 0 if self.name == "libx265" else min(3 * thread_count() // 2, MOST_THREADS)

    def pixel_format(self, pixels: PixelFormat, size: Size) -> str:
        """The format to encode in."""
        formats = self.formats
        wished = (name for name in self._wishes(pixels, size) if name in formats)
        return self.asked_format or next(wished, None) or next(iter(formats), "yuv420p")

    def depth(self, pixels: PixelFormat, size: Size) -> int:
        return av.VideoFormat(self.pixel_format(pixels, size)).components[0].bits

    def tone_maps(self, pixels: PixelFormat, size: Size) -> bool:
        return pixels.is_hdr and self.depth(pixels, size) <= 8

    def check_size(self, size: Size) -> None:
        if self.name == "libx265" and size[0] < NARROWEST_FOR_X265:
            advice = "give a larger --size, or --codec h264"
            raise UsageError(f"hevc needs a width of {NARROWEST_FOR_X265}, not {size[0]}; {advice}")

    def advise(self, pixels: PixelFormat, size: Size) -> None:
        """Say where depth is lost, or where players may not follow."""
        depth = self.depth(pixels, size)
        if self.tone_maps(pixels, size):
            note_tone_mapping(pixels, AS_TEN_BIT_HEVC)
        if self.asked_format:
            return
        if depth < min(pixels.depth, 10):
            log.warning("%s has no deeper format here, so the output has %d bits", self.name, depth)
        if depth > 8 and self.is_default and self.name == "libx264":
            advice = "give --codec hevc to keep 10 bits, or --pixel-format yuv420p for 8"
            log.warning("the output is 10-bit H.264, which most players refuse; %s", advice)
        if self.name not in MASTERING_ENCODERS and "444" in self.pixel_format(pixels, size):
            log.warning("an odd size needs 4:4:4, which some players lack; prefer an even --size")

    def _wishes(self, pixels: PixelFormat, size: Size) -> list[str]:
        """Formats in the order of preference."""
        depths = [depth for depth in reversed(YUV_DEPTHS) if depth <= pixels.depth]
        if self.name not in MASTERING_ENCODERS:
            chromas = ["444", "420"] if size[0] % 2 or size[1] % 2 else ["420"]
            planar = [yuv_name(chroma, min(depth, 10)) for chroma in chromas for depth in depths]
            return [name for each in planar for name in (each, INTERLEAVED.get(each, each))]
        planar_rgb = "bgr0" if pixels.depth == 8 else "gbrp16le"
        is_subsampled = pixels.chroma_step != CHROMA_STEPS["444"]
        own = [format_name(pixels), *([] if pixels.is_yuv else [planar_rgb])]
        return [*own, yuv_name("422" if is_subsampled else "444", 10)]


def check_encoding(encoding: OutputOptions, suffix: str) -> None:
    """Refuse an unknown codec or a bad setting, before any work is done."""
    muxer = MUXERS.get(suffix.lower(), "matroska")
    Encoder.choose(encoding, muxer)
