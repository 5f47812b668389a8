"""Encoder settings under which a frame comes out as soon as it goes in."""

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
KEYFRAME_SECONDS = 1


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
    return encoder.with_parameters(SVT_LOW_DELAY if encoder.name == "libsvtav1" else {})
