"""What a media file holds, as PyAV and the ffmpeg of imageio-ffmpeg read it.

Both come from PyPI, so nothing has to be installed beforehand. No code of fishstream is used.
"""

import re
import subprocess
from pathlib import Path

import av
import imageio_ffmpeg

FFMPEG = imageio_ffmpeg.get_ffmpeg_exe()
# FFmpeg's names for the codes of ITU-T H.273 that the tests meet.
RANGES = {1: "tv", 2: "pc"}
MATRICES = {1: "bt709", 9: "bt2020nc"}
PRIMARIES = {1: "bt709", 9: "bt2020"}
TRANSFERS = {1: "bt709", 16: "smpte2084", 18: "arib-std-b67"}


def _open(path):
    return av.open(f"file:{Path(path).absolute()}")


def probe(path):
    """The streams, chapters and format, under the keys of ffprobe. Times are in seconds."""
    with _open(path) as file:
        duration = None if file.duration is None else file.duration / av.time_base
        chapters = [
            {"tags": each["metadata"], "end_time": _seconds(each["end"], each["time_base"])}
            for each in file.chapters()
        ]
        return {
            "streams": [_described(stream) for stream in file.streams],
            "chapters": chapters,
            "format": {"duration": duration, "tags": dict(file.metadata)},
        }


def _seconds(ticks, time_base):
    return None if ticks is None else ticks * time_base.numerator / time_base.denominator


def _described(stream):
    found = {
        "codec_type": stream.type,
        "duration": _seconds(stream.duration, stream.time_base),
        "nb_frames": stream.frames,
        "disposition": {"default": int(av.stream.Disposition.default in stream.disposition)},
        "tags": dict(stream.metadata),
    }
    if stream.type not in ("video", "audio"):
        return found
    codec = stream.codec_context
    found |= {
        "codec_name": codec.codec.canonical_name,
        "codec_tag_string": codec.codec_tag,
        "profile": codec.profile,
        "bit_rate": codec.bit_rate,
    }
    if stream.type == "audio":
        return found | {"channels": codec.layout.nb_channels, "channel_layout": codec.layout.name}
    aspect = stream.sample_aspect_ratio
    return found | {
        "width": codec.width,
        "height": codec.height,
        "pix_fmt": codec.pix_fmt,
        "has_b_frames": codec.reorder_depth,
        "sample_aspect_ratio": f"{aspect.numerator}:{aspect.denominator}" if aspect else None,
        "color_range": RANGES.get(codec.color_range, codec.color_range),
        "color_space": MATRICES.get(codec.colorspace, codec.colorspace),
        "color_primaries": PRIMARIES.get(codec.color_primaries, codec.color_primaries),
        "color_transfer": TRANSFERS.get(codec.color_trc, codec.color_trc),
    }


def frame_times(path):
    """The time of each frame of the first video stream that can be decoded."""
    times = []
    with _open(path) as file:
        stream = file.streams.video[0]
        for packet in file.demux(stream):
            try:
                frames = packet.decode()
            except av.InvalidDataError:
                continue
            times += [_seconds(frame.pts, stream.time_base) for frame in frames]
    return times


def packet_times(path):
    """The decoding stamps and the presentation stamps of the first video stream."""
    with _open(path) as file:
        packets = [packet for packet in file.demux(video=0) if packet.size]
        return [packet.dts for packet in packets], [packet.pts for packet in packets]


def _log(path, *arguments):
    command = [FFMPEG, "-hide_banner", "-i", f"file:{path}", *arguments, "-f", "null", "-"]
    result = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
    log = result.stderr.decode(errors="replace").replace("\r\n", "\n")
    assert result.returncode == 0, log
    return log


def side_data(path, stream=0):
    """What the container says of a stream, such as {"Spherical Mapping": "equirectangular"}."""
    log = _log(path, "-c", "copy", "-t", "0")
    described = _indented_under(rf"Stream #0:{stream}\b.*", log)
    if "Side data:" not in described:
        return {}
    lines = _indented_under("Side data:", described).strip().splitlines()
    return {name: value for name, _, value in (line.strip().partition(": ") for line in lines)}


def _indented_under(heading, text):
    return re.search(rf"\n( +){heading}((?:\n\1 .*)*)", text)[2]


def first_frame_info(path):
    """What the filter showinfo says of the first frame: its side data, and fields such as `cl`."""
    log = _log(path, "-an", "-vf", "trim=end_frame=1,showinfo")
    fields = re.findall(r"(\w+): *(\S+)", re.search(r"\] (n: +0 .*)", log)[1])
    return dict(fields) | dict(re.findall(r"side data - ([^:\n]+): (.*)", log))
