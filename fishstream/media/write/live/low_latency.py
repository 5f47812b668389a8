"""Settings under which a frame comes out as soon as it goes in."""

from dataclasses import replace

from fishstream.media.write.encoders import Encoder
from fishstream.media.write.sink import Job

# No look-ahead and no B-frames.
LOW_LATENCY = {
    "libx264": {"tune": "zerolatency"},
    "libx265": {"tune": "zerolatency"},
    "libvpx-vp9": {"lag-in-frames": "0", "deadline": "realtime"},
}
SVT_LOW_DELAY = {"pred-struct": "1"}
SVT_CONSTANT_RATE = {"rc": "2"}  # the only bit rate that it has with low delay
KEYFRAME_SECONDS = 1
STREAM_CODECS = ("h264", "hevc")  # what MPEG-TS, RTSP and RTMP can all carry
PROMPT_MUXING = {
    "flush_packets": "1",
    "omit_video_pes_length": "0",  # so that a reader of MPEG-TS knows where a frame ends
    "cluster_time_limit": "0",
    "flvflags": "no_duration_filesize",
}


def prompt_muxing(job: Job) -> dict[str, str]:
    microseconds = 1000 if job.source.is_real_time else 100_000  # that a picture waits for sound
    return PROMPT_MUXING | {"max_interleave_delta": str(microseconds)}


def prompt_encoder(job: Job, muxer: str) -> Encoder:
    encoder = Encoder.choose(job.encoding, muxer)
    options = {
        **encoder.options,
        **LOW_LATENCY.get(encoder.name, {}),
        "g": str(max(round(job.source.rate * KEYFRAME_SECONDS), 1)),
        "bf": "0",
        "thread_type": "slice",  # each frame thread would hold a frame back
    }
    encoder = replace(encoder, options=options)
    if encoder.name != "libsvtav1":
        return encoder
    return encoder.with_parameters(SVT_LOW_DELAY | (SVT_CONSTANT_RATE if "b" in options else {}))
