"""Decoding and encoding on a graphics chip. A build may name a device that the machine lacks."""

import logging
from fractions import Fraction
from functools import cache

import av
from av.codec.hwaccel import HWAccel, hwdevices_available

log = logging.getLogger(__name__)

# The ends of FFmpeg's names for hardware encoders, as in hevc_nvenc.
ENCODER_FAMILIES = ("nvenc", "qsv", "amf", "videotoolbox", "v4l2m2m", "vaapi", "mf")
TRIAL_SIZE = (640, 360)  # some chips refuse less
TRIAL_FORMATS = ("nv12", "yuv420p")
# Devices hand frames back with their chroma interleaved, which no software decoder does.
DOWNLOADED_FORMATS = ("nv12", "nv16", "nv24", "p010le", "p012le", "p016le", "p210le", "p410le")

_device: str | None = None


def decode_on(asked: str | None) -> None:
    """Choose a device, or "auto", for the videos that this process opens from now on."""
    global _device
    _device = decoding_device(asked) if asked else None


@cache
def decoding_device(asked: str) -> str | None:
    """The first device that answers. Without one it warns, once."""
    built_in = hwdevices_available()
    for device in built_in if asked == "auto" else [asked]:
        try:
            if av.CodecContext.create("h264", "r", HWAccel(device)).is_hwaccel:
                return device
        except (av.FFmpegError, OSError, ValueError):
            continue
    message = "--hwaccel %s found no device, so the processor decodes; this PyAV is built for %s"
    log.warning(message, asked, ", ".join(built_in) or "none")
    return None


def acceleration() -> HWAccel | None:
    return HWAccel(_device, allow_software_fallback=True) if _device else None


def note_refusal(decoded: av.VideoFrame, source_name: str) -> None:
    """FFmpeg falls back in silence from a codec or a size that the device does not take."""
    if _device and decoded.format.name not in DOWNLOADED_FORMATS:
        log.warning("%s cannot decode %s, so the processor does", _device, source_name)


@cache
def usable_encoder(name: str) -> str:
    """The name itself, or that of its format, such as "hevc", if its hardware does not answer."""
    video_format, _, family = name.partition("_")
    if family not in ENCODER_FAMILIES:
        return name
    try:
        _try_encoder(name)
    except (av.FFmpegError, OSError, ValueError):
        cause = "found no device" if name in av.codecs_available else "is not in this PyAV"
        log.warning("%s %s, so the processor encodes %s", name, cause, video_format)
        return video_format
    return name


def _try_encoder(name: str) -> None:
    encoder = av.CodecContext.create(name, "w")
    assert isinstance(encoder, av.VideoCodecContext)
    offered = [each.name for each in encoder.codec.video_formats or ()]
    encoder.pix_fmt = next((each for each in TRIAL_FORMATS if each in offered), TRIAL_FORMATS[-1])
    encoder.width, encoder.height = TRIAL_SIZE
    encoder.time_base = Fraction(1, 30)
    encoder.open()
