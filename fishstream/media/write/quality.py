"""`--crf`, `--bitrate` and `--preset` in each encoder's own terms."""

import av

from fishstream.config import OutputOptions
from fishstream.errors import UsageError

PRESETS = (
    *("ultrafast", "superfast", "veryfast", "faster", "fast"),
    *("medium", "slow", "slower", "veryslow"),
)
DEFAULT_PRESET = "veryfast"
# The default and the highest CRF.
CRFS = {"libx264": (20, 51), "libx265": (23, 51), "libvpx-vp9": (30, 63), "libsvtav1": (30, 63)}
# Encoders that count their speed: the option, and its value for each of PRESETS.
NUMBERED_SPEEDS = {
    "libvpx-vp9": ("cpu-used", (8, 7, 5, 4, 3, 2, 1, 1, 0)),
    "libsvtav1": ("preset", (12, 11, 10, 9, 8, 6, 5, 4, 2)),
}
HIGHEST_QUANTISER = 51  # of H.264 and HEVC; each 6 more double the step
# These count the step itself, from 1 to 31.
LINEAR_ENCODERS = ("mpeg4", "mpeg2video", "mpeg1video", "mjpeg", "prores_ks")
WITHOUT_BITRATE = ("ffv1", "prores_ks", "rawvideo")
BUFFER_SECONDS = 1  # over which the rate may be exceeded
LARGEST_STEP = 31
CRF_OF_STEP_ONE = 14
LAMBDAS_PER_STEP = 118  # FFmpeg's unit for `global_quality`


def quality_options(name: str, encoding: OutputOptions) -> dict[str, str]:
    crf, preset = encoding.crf, encoding.preset
    if name in CRFS:
        crf = CRFS[name][0] if crf is None and not encoding.bitrate else crf
        preset = (preset or DEFAULT_PRESET).strip().lower()
        if preset not in PRESETS and not (name in NUMBERED_SPEEDS and preset.isdecimal()):
            raise UsageError(f"--preset cannot be {preset!r}; choose from {', '.join(PRESETS)}")
    options = {} if crf is None else _constant_quality(name, crf)
    if encoding.bitrate:
        options |= _bitrate(name, encoding.bitrate, is_only_a_limit=crf is not None)
    if preset and name in NUMBERED_SPEEDS:
        key, speeds = NUMBERED_SPEEDS[name]
        options[key] = str(speeds[PRESETS.index(preset)]) if preset in PRESETS else preset
    elif preset:
        options["preset"] = preset
    return options


def _constant_quality(name: str, crf: float) -> dict[str, str]:
    if name in CRFS and crf > CRFS[name][1]:
        raise UsageError(f"--crf is at most {CRFS[name][1]} for {name}, not {crf:g}")
    if name in CRFS or "crf" in own_options(name):
        return {"crf": f"{crf:g}"}
    if name in LINEAR_ENCODERS:
        step = min(max(round(2 ** ((crf - CRF_OF_STEP_ONE) / 6)), 1), LARGEST_STEP)
        if name == "prores_ks":
            return {"global_quality": str(step * LAMBDAS_PER_STEP)}
        return {"qmin": str(step), "qmax": str(step)}
    level = str(min(max(round(crf), 1), HIGHEST_QUANTISER))  # 0 would leave it to the driver
    if name.endswith("_nvenc"):
        return {"rc": "vbr", "cq": level}
    if name in ("h264_qsv", "hevc_qsv"):
        return {"global_quality": level}
    if name in ("h264_amf", "hevc_amf"):
        return {"rc": "cqp", "qp_i": level, "qp_p": level}
    raise UsageError(f"{name} has no quality that --crf can set; leave it out")


def _bitrate(name: str, bits: int, is_only_a_limit: bool) -> dict[str, str]:
    if name in WITHOUT_BITRATE:
        raise UsageError(f"{name} has no rate that --bitrate can set; leave it out")
    limit = {"maxrate": str(bits), "bufsize": str(BUFFER_SECONDS * bits)}
    if is_only_a_limit and name != "libvpx-vp9":  # whose limit is the plain rate
        return limit
    return {"b": str(bits)} | ({} if name == "libsvtav1" else limit)  # it takes one or the other


def own_options(name: str) -> set[str]:
    return {option.name for option in av.CodecContext.create(name, "w").supported_options.private}
