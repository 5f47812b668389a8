"""Choosing a container, an encoder, its options and its pixel format."""

import logging
import os
from dataclasses import dataclass

import av

from fishstream.errors import UsageError, nearest
from fishstream.frames import PixelFormat
from fishstream.geometry.space import Size
from fishstream.media.pixels import CHROMA_STEPS, YUV_DEPTHS, format_name, yuv_name
from fishstream.media.write.sink import Encoding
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
PRESETS = (
    *("ultrafast", "superfast", "veryfast", "faster", "fast"),
    *("medium", "slow", "slower", "veryslow"),
)
MOST_THREADS = 32
DEFAULT_PRESET = "veryfast"
# The default and the highest CRF.
CRFS = {"libx264": (20, 51), "libx265": (23, 51), "libvpx-vp9": (30, 63), "libsvtav1": (30, 63)}
# Encoders that count their speed: the option, and its value for each of PRESETS.
NUMBERED_SPEEDS = {
    "libvpx-vp9": ("cpu-used", (8, 7, 5, 4, 3, 2, 1, 1, 0)),
    "libsvtav1": ("preset", (12, 11, 10, 9, 8, 6, 5, 4, 2)),
}
# These size their thread pools from the machine unless they are told otherwise.
OWN_POOLS = {"libx265": ("x265-params", "pools"), "libsvtav1": ("svtav1-params", "lp")}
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

    @classmethod
    def choose(cls, encoding: Encoding, muxer: str) -> "Encoder":
        asked = (encoding.codec or ("vp9" if muxer == "webm" else "h264")).strip().lower()
        name = ENCODERS.get(asked.replace(".", ""), asked)
        try:
            codec = av.Codec(name, "w")
        except ValueError:
            guess = nearest(asked, ENCODERS)
            raise UsageError(
                f"there is no encoder called {asked!r}; did you mean {guess}?"
            ) from None
        if codec.type != "video":
            raise UsageError(f"--codec {asked} is not for video")
        encoder = cls(codec.name, _options(codec.name, encoding), encoding.pixel_format)
        if encoder.asked_format and encoder.asked_format not in encoder.formats:
            choices = ", ".join(encoder.formats)
            raise UsageError(f"{asked} cannot write {encoder.asked_format}; it has {choices}")
        if codec.name == "libsvtav1":
            os.environ.setdefault("SVT_LOG", "1")  # errors only
        return encoder

    @property
    def formats(self) -> list[str]:
        return [each.name for each in av.Codec(self.name, "w").video_formats or ()]

    @property
    def threads(self) -> int:
        """x265 would take this for frames in flight, and refuse more than 16; 0 lets it choose."""
        return 0 if self.name == "libx265" else min(3 * thread_count() // 2, MOST_THREADS)

    def pixel_format(self, pixels: PixelFormat, size: Size) -> str:
        """The format to encode in. Warns where depth is lost or browsers may not follow."""
        if self.asked_format:
            return self.asked_format
        formats = self.formats
        name = next((name for name in self._wishes(pixels, size) if name in formats), None)
        name = name or next(iter(formats), "yuv420p")
        depth = av.VideoFormat(name).components[0].bits
        if depth < min(pixels.depth, 10):
            log.warning("%s has no deeper format here, so the output has %d bits", self.name, depth)
        if self.name not in MASTERING_ENCODERS and "444" in name:
            log.warning("an odd size needs 4:4:4, which some players lack; prefer an even --size")
        return name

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


def check_encoding(encoding: Encoding, suffix: str) -> None:
    """Refuse an unknown codec or a bad setting, before any work is done."""
    muxer = MUXERS.get(suffix.lower(), "matroska")
    Encoder.choose(encoding, muxer)


def _options(name: str, encoding: Encoding) -> dict[str, str]:
    options = dict(FIXED_OPTIONS.get(name, {}))
    if name in OWN_POOLS and thread_count() < (os.cpu_count() or 1):
        key, parameter = OWN_POOLS[name]
        options[key] = ":".join(filter(None, [options.get(key), f"{parameter}={thread_count()}"]))
    crf, preset = encoding.crf, encoding.preset
    if name in CRFS:
        default, highest = CRFS[name]
        crf = default if crf is None else crf
        if crf > highest:
            raise UsageError(f"--crf is at most {highest} for {name}, not {crf:g}")
        preset = (preset or DEFAULT_PRESET).strip().lower()
        if preset not in PRESETS and not (name in NUMBERED_SPEEDS and preset.isdecimal()):
            raise UsageError(f"--preset cannot be {preset!r}; choose from {', '.join(PRESETS)}")
    if crf is not None:
        options["crf"] = f"{crf:g}"
    if preset and name in NUMBERED_SPEEDS:
        key, speeds = NUMBERED_SPEEDS[name]
        options[key] = str(speeds[PRESETS.index(preset)]) if preset in PRESETS else preset
    elif preset:
        options["preset"] = preset
    return options
