"""Finds out whether a hardware decoder or encoder works, and falls back to software if not.

FFmpeg's build may name a device that this machine lacks, so each is tried once.
"""

import logging
from fractions import Fraction
from functools import cache

import av
from av.codec.hwaccel import HWAccel, hwdevices_available

log = logging.getLogger(__name__)

# The endings of FFmpeg's names for hardware encoders, as in hevc_nvenc.
ENCODER_FAMILIES = ("nvenc", "qsv", "amf", "videotoolbox", "v4l2m2m", "vaapi", "mf")
TRIAL_SIZE = (640, 360)  # some chips refuse smaller pictures
TRIAL_FORMATS = ("nv12", "yuv420p")
# Devices return frames with interleaved chroma, which no software decoder does.
DOWNLOADED_FORMATS = ("nv12", "nv16", "nv24", "p010le", "p012le", "p016le", "p210le", "p410le")


@cache
def decoding_device(requested: str) -> str | None:
    """Return the requested device if it works, or for "auto" the first that does, or warn."""
    built_in = hwdevices_available()
    for device in built_in if requested == "auto" else [requested]:
        try:
            if av.CodecContext.create("h264", "r", HWAccel(device)).is_hwaccel:
                return device
        except (av.FFmpegError, OSError, ValueError):
            continue
    message = "--hwaccel %s found no device, so the processor decodes; this PyAV is built for %s"
    log.warning(message, requested, ", ".join(built_in) or "none")
    return None


def warn_of_software_fallback(decoded: av.VideoFrame, device: str, source_name: str) -> None:
    """Warn if the device did not decode a frame. FFmpeg falls back silently for a codec or size."""
    if decoded.format.name not in DOWNLOADED_FORMATS:
        log.warning("%s cannot decode %s, so the processor does", device, source_name)


@cache
def usable_encoder(name: str) -> str:
    """Return an encoder's name, or its format's, such as "hevc", if its hardware does not work."""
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
    """Open an encoder for a small picture, which raises an error if its device is missing."""
    encoder = av.CodecContext.create(name, "w")
    assert isinstance(encoder, av.VideoCodecContext)
    offered = [each.name for each in encoder.codec.video_formats or ()]
    encoder.pix_fmt = next((each for each in TRIAL_FORMATS if each in offered), TRIAL_FORMATS[-1])
    encoder.width, encoder.height = TRIAL_SIZE
    encoder.time_base = Fraction(1, 30)
    encoder.open()
