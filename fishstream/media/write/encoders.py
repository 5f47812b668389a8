"""Chooses the muxer, the video encoder and its pixel format, and translates the quality options.

`--crf`, `--bitrate` and `--preset` are given in x264's terms, and each encoder has its own.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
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
    log_tone_mapping,
    yuv_name,
)
from fishstream.media.write.sink import Job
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
# Hardware encoders take the semi-planar form of these formats.
SEMI_PLANAR = {"yuv420p": "nv12", "yuv420p10le": "p010le"}
MAX_THREADS = 32
MIN_X265_WIDTH = 50  # below this x265 writes past its buffers, at any height and preset
TEN_BIT_HEVC_FLAGS = "--codec hevc --pixel-format yuv420p10le"
# The FFmpeg option that passes parameters on to each encoder's library.
PARAMETER_OPTIONS = {
    "libx264": "x264-params",
    "libx265": "x265-params",
    "libsvtav1": "svtav1-params",
}
# These encoders size their thread pools from the machine, unless this parameter is set.
THREAD_POOL_PARAMETERS = {"libx265": "pools", "libsvtav1": "lp"}
FIXED_OPTIONS = {
    "libx265": {"x265-params": "log-level=error"},
    "libvpx-vp9": {"row-mt": "1"},
    "ffv1": {"level": "3"},
}

# For live outputs: no look-ahead and no B-frames.
LOW_LATENCY_OPTIONS = {
    "libx264": {"tune": "zerolatency"},
    "libx265": {"tune": "zerolatency"},
    "libvpx-vp9": {"lag-in-frames": "0", "deadline": "realtime"},
}
SVT_LOW_DELAY = {"pred-struct": "1"}
SVT_CONSTANT_BITRATE = {"rc": "2"}  # its only bit rate mode that works with low delay
LIVE_KEYFRAME_SECONDS = 1

PRESETS = (
    *("ultrafast", "superfast", "veryfast", "faster", "fast"),
    *("medium", "slow", "slower", "veryslow"),
)
DEFAULT_PRESET = "veryfast"
# For encoders whose speed is a number: the option, and its value for each of PRESETS.
NUMERIC_PRESETS = {
    "libvpx-vp9": ("cpu-used", (8, 7, 5, 4, 3, 2, 1, 1, 0)),
    "libsvtav1": ("preset", (12, 11, 10, 9, 8, 6, 5, 4, 2)),
}
DEFAULT_CRF = {"libx264": 20, "libx265": 23, "libvpx-vp9": 30, "libsvtav1": 30}
MAX_CRF = {"libx264": 51, "libx265": 51, "libvpx-vp9": 63, "libsvtav1": 63}
MAX_QP = 51  # the quantization parameter of H.264 and HEVC
QP_PER_DOUBLING = 6  # of the quantizer's step
# These encoders take the quantizer's step itself, which FFmpeg calls qscale.
QSCALE_ENCODERS = ("mpeg4", "mpeg2video", "mpeg1video", "mjpeg", "prores_ks")
MAX_QSCALE = 31
CRF_AT_QSCALE_1 = 14
LAMBDA_PER_QSCALE = 118  # FFmpeg's FF_QP2LAMBDA, the unit of `global_quality`
ENCODERS_WITHOUT_BITRATE = ("ffv1", "prores_ks", "rawvideo")
RATE_BUFFER_SECONDS = 1  # the bit rate may be exceeded for this long


@dataclass(frozen=True)
class EncoderConfig:
    """Names an FFmpeg video encoder and holds its options."""

    name: str
    options: dict[str, str]
    requested_format: str | None  # from --pixel-format
    is_default: bool  # no --codec was given

    @classmethod
    def choose(cls, encoding: OutputOptions, muxer: str) -> "EncoderConfig":
        """Resolve the user's options. A hardware encoder that is missing falls back to software."""
        requested = (encoding.codec or ("vp9" if muxer == "webm" else "h264")).strip().lower()
        usable = usable_encoder(requested)
        if usable != requested:
            return cls.choose(_for_software_encoder(encoding, usable), muxer)
        name = _encoder_name(requested)
        options = FIXED_OPTIONS.get(name, {}) | quality_options(name, encoding)
        encoder = cls(name, options, encoding.pixel_format, not encoding.codec)
        if name in THREAD_POOL_PARAMETERS and thread_count() < (os.cpu_count() or 1):
            encoder = encoder.with_parameters({THREAD_POOL_PARAMETERS[name]: str(thread_count())})
        if encoding.pixel_format and encoding.pixel_format not in encoder.formats:
            choices = ", ".join(encoder.formats)
            raise UsageError(f"{requested} cannot write {encoding.pixel_format}; it has {choices}")
        return encoder

    @classmethod
    def low_latency(cls, job: Job, muxer: str) -> "EncoderConfig":
        """Choose an encoder that puts out each frame as soon as it gets it."""
        encoder = cls.choose(job.encoding, muxer)
        options = {
            **encoder.options,
            **LOW_LATENCY_OPTIONS.get(encoder.name, {}),
            "g": str(max(round(job.source.rate * LIVE_KEYFRAME_SECONDS), 1)),
            "bf": "0",
            "thread_type": "slice",  # each frame thread would hold a frame back
        }
        encoder = replace(encoder, options=options)
        if encoder.name != "libsvtav1":
            return encoder
        rate_control = SVT_CONSTANT_BITRATE if "b" in options else {}
        return encoder.with_parameters(SVT_LOW_DELAY | rate_control)

    def with_parameters(self, parameters: dict[str, str]) -> "EncoderConfig":
        """Add parameters for the encoder's library, which FFmpeg takes joined in one option."""
        if not parameters:
            return self
        key = PARAMETER_OPTIONS[self.name]
        texts = [self.options.get(key), *(f"{name}={value}" for name, value in parameters.items())]
        return replace(self, options=self.options | {key: ":".join(filter(None, texts))})

    @property
    def formats(self) -> list[str]:
        """The pixel formats that the encoder takes."""
        return [each.name for each in av.Codec(self.name, "w").video_formats or ()]

    @property
    def threads(self) -> int:
        """The codec's thread count, where 0 lets it choose."""
        if self.name == "libx265":  # it takes this as frames in flight, and refuses more than 16
            return 0
        return min(3 * thread_count() // 2, MAX_THREADS)

    def pixel_format(self, pixels: PixelFormat, size: Size) -> str:
        """Return the format in which frames of this format and size are encoded."""
        formats = self.formats
        preferred = (name for name in self._preferred_formats(pixels, size) if name in formats)
        return self.requested_format or next(preferred, None) or next(iter(formats), "yuv420p")

    def tone_maps(self, pixels: PixelFormat, size: Size) -> bool:
        """Return whether such frames must be tone-mapped, because 8 bits cannot hold HDR."""
        return pixels.is_hdr and self._bit_depth(pixels, size) <= 8

    def check_size(self, size: Size) -> None:
        if self.name == "libx265" and size[0] < MIN_X265_WIDTH:
            advice = "give a larger --size, or --codec h264"
            raise UsageError(f"hevc needs a width of {MIN_X265_WIDTH}, not {size[0]}; {advice}")

    def warn_about_format(self, pixels: PixelFormat, size: Size) -> None:
        """Warn if bit depth is lost, or if common players cannot play the pixel format."""
        depth = self._bit_depth(pixels, size)
        if self.tone_maps(pixels, size):
            log_tone_mapping(pixels, TEN_BIT_HEVC_FLAGS)
        if self.requested_format:
            return
        if depth < min(pixels.depth, 10):
            log.warning("%s has no deeper format here, so the output has %d bits", self.name, depth)
        if depth > 8 and self.is_default and self.name == "libx264":
            advice = "give --codec hevc to keep 10 bits, or --pixel-format yuv420p for 8"
            log.warning("the output is 10-bit H.264, which most players refuse; %s", advice)
        if self.name not in MASTERING_ENCODERS and "444" in self.pixel_format(pixels, size):
            log.warning("an odd size needs 4:4:4, which some players lack; prefer an even --size")

    @contextmanager
    def quiet_library(self) -> Iterator[None]:
        """Keep SVT-AV1 to errors while it is opened. Only the environment can tell it that."""
        is_needed = self.name == "libsvtav1" and "SVT_LOG" not in os.environ
        if is_needed:
            os.environ["SVT_LOG"] = "1"
        try:
            yield
        finally:
            if is_needed:
                os.environ.pop("SVT_LOG", None)

    def _bit_depth(self, pixels: PixelFormat, size: Size) -> int:
        return av.VideoFormat(self.pixel_format(pixels, size)).components[0].bits

    def _preferred_formats(self, pixels: PixelFormat, size: Size) -> list[str]:
        """Return pixel formats for such frames, the best first."""
        if self.name in MASTERING_ENCODERS:
            exact = [format_name(pixels)]
            if not pixels.is_yuv:
                exact.append("bgr0" if pixels.depth == 8 else "gbrp16le")
            is_subsampled = pixels.chroma_step != CHROMA_STEPS["444"]
            return [*exact, yuv_name("422" if is_subsampled else "444", 10)]
        depths = [depth for depth in reversed(YUV_DEPTHS) if depth <= pixels.depth]
        chromas = ["444", "420"] if size[0] % 2 or size[1] % 2 else ["420"]
        planar = [yuv_name(chroma, min(depth, 10)) for chroma in chromas for depth in depths]
        return [name for each in planar for name in (each, SEMI_PLANAR.get(each, each))]


def check_encoding(encoding: OutputOptions, suffix: str) -> None:
    """Refuse an unknown codec or a bad option for a file with this suffix, before any work."""
    EncoderConfig.choose(encoding, MUXERS.get(suffix.lower(), "matroska"))


def _encoder_name(requested: str) -> str:
    """Return FFmpeg's name of the video encoder for a value of --codec."""
    try:
        codec = av.Codec(ENCODERS.get(requested.replace(".", ""), requested), "w")
    except ValueError:
        guess = closest_match(requested, ENCODERS)
        message = f"there is no encoder called {requested!r}; did you mean {guess}?"
        raise UsageError(message) from None
    if codec.type != "video":
        raise UsageError(f"--codec {requested} is not for video")
    return codec.name


def _for_software_encoder(encoding: OutputOptions, codec: str) -> OutputOptions:
    """Return the options without the presets and pixel formats that only hardware knows."""
    preset = encoding.preset if encoding.preset in PRESETS else None
    to_planar = {semi_planar: planar for planar, semi_planar in SEMI_PLANAR.items()}
    pixel_format = to_planar.get(encoding.pixel_format or "", encoding.pixel_format)
    return replace(encoding, codec=codec, preset=preset, pixel_format=pixel_format)


def quality_options(name: str, encoding: OutputOptions) -> dict[str, str]:
    """Return the options of the encoder `name` for `--crf`, `--bitrate` and `--preset`."""
    crf, preset = encoding.crf, encoding.preset
    if name in DEFAULT_CRF:
        if crf is None and not encoding.bitrate:
            crf = DEFAULT_CRF[name]
        preset = (preset or DEFAULT_PRESET).strip().lower()
        if preset not in PRESETS and not (name in NUMERIC_PRESETS and preset.isdecimal()):
            raise UsageError(f"--preset cannot be {preset!r}; choose from {', '.join(PRESETS)}")
    options = {} if crf is None else _constant_quality_options(name, crf)
    if encoding.bitrate:
        options |= _bitrate_options(name, encoding.bitrate, is_only_a_limit=crf is not None)
    if preset and name in NUMERIC_PRESETS:
        key, speeds = NUMERIC_PRESETS[name]
        options[key] = str(speeds[PRESETS.index(preset)]) if preset in PRESETS else preset
    elif preset:
        options["preset"] = preset
    return options


def _constant_quality_options(name: str, crf: float) -> dict[str, str]:
    if name in MAX_CRF and crf > MAX_CRF[name]:
        raise UsageError(f"--crf is at most {MAX_CRF[name]} for {name}, not {crf:g}")
    if name in MAX_CRF or "crf" in _private_options(name):
        return {"crf": f"{crf:g}"}
    if name in QSCALE_ENCODERS:
        qscale = round(2 ** ((crf - CRF_AT_QSCALE_1) / QP_PER_DOUBLING))
        qscale = min(max(qscale, 1), MAX_QSCALE)
        if name == "prores_ks":
            return {"global_quality": str(qscale * LAMBDA_PER_QSCALE)}
        return {"qmin": str(qscale), "qmax": str(qscale)}
    qp = str(min(max(round(crf), 1), MAX_QP))  # 0 would leave the choice to the driver
    if name.endswith("_nvenc"):
        return {"rc": "vbr", "cq": qp}
    if name in ("h264_qsv", "hevc_qsv"):
        return {"global_quality": qp}
    if name in ("h264_amf", "hevc_amf"):
        return {"rc": "cqp", "qp_i": qp, "qp_p": qp}
    raise UsageError(f"{name} has no quality that --crf can set; leave it out")


def _bitrate_options(name: str, bitrate: int, is_only_a_limit: bool) -> dict[str, str]:
    if name in ENCODERS_WITHOUT_BITRATE:
        raise UsageError(f"{name} has no rate that --bitrate can set; leave it out")
    target = {"b": str(bitrate)}
    limit = {"maxrate": str(bitrate), "bufsize": str(RATE_BUFFER_SECONDS * bitrate)}
    if is_only_a_limit and name != "libvpx-vp9":  # with a CRF, libvpx takes `b` as its limit
        return limit
    if name == "libsvtav1":  # it takes a target or a limit, but not both
        return target
    return target | limit


def _private_options(name: str) -> set[str]:
    return {option.name for option in av.CodecContext.create(name, "w").supported_options.private}
