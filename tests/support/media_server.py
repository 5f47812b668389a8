"""A real mediamtx on loopback, a camera that publishes to it, and a player.

The camera shows grey and hums. At each PERIOD it flashes and beeps at the same moment.
`scripts/bench soak` uses these too.
"""

import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import av
import cv2  # noqa: F401 (before anything loads PyAV)
import numpy as np

from support import FFMPEG, need, wait_for
from support.senders import free_port, running

TIMEOUT = 3  # seconds of silence until a publisher is dropped; RTMP takes 2 to begin
PERIOD, RATE = 1.2, 25
SIZE = "128x64"
SAME = "--from", "equirect", "--to", "equirect", "--preset", "ultrafast"
AAC = "-c:a", "aac", "-ar", 44100
G711 = "-c:a", "pcm_mulaw", "-ar", 8000
CLAP = f"lt(mod(t+0.001,{PERIOD}),0.2)"
CLAPPER = (
    f"color=gray:{SIZE}:{RATE},drawbox=t=fill:c=white:enable='{CLAP}'[out0];"
    f"aevalsrc='sin(6000*t)*(0.05+0.6*{CLAP})':s=48000[out1]"
)
CONFIGURATION = """
logLevel: error
readTimeout: {timeout}s
writeTimeout: {timeout}s
rtspTransports: [tcp]
rtspAddress: 127.0.0.1:{rtsp}
rtmpAddress: 127.0.0.1:{rtmp}
hls: false
webrtc: false
srt: false
paths:
  all_others:
    useAbsoluteTimestamp: {keeps_clocks}
"""


class MediaServer:
    """It has the same ports each time that it runs.

    By default it times the tracks of an RTSP publisher by when they arrive. With `keeps_clocks`
    it passes on the times in the publisher's RTCP reports.
    """

    def __init__(self, folder, keeps_clocks=False):
        self._ports = {"rtsp": free_port(), "rtmp": free_port()}
        self._path = folder / "mediamtx.yml"
        values = {"timeout": TIMEOUT, "keeps_clocks": str(keeps_clocks).lower(), **self._ports}
        self._path.write_text(CONFIGURATION.format(**values))

    def url(self, scheme, name):
        return f"{scheme}://127.0.0.1:{self._ports[scheme]}/live/{name}"

    @contextmanager
    def running(self):
        command = need("mediamtx"), self._path
        with running(*command, cwd=self._path.parent, stdout=subprocess.DEVNULL):
            wait_for(self._is_listening)
            yield

    def _is_listening(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self._ports["rtmp"])):
            return True

    def camera(self, sound=AAC):
        """It publishes over RTMP, whose two tracks share one clock."""
        return camera(self.url("rtmp", "camera"), "-f", "flv", *sound, stderr=subprocess.DEVNULL)


def camera(target, *options, **popen):
    video = "-c:v", "libx264", "-preset", "ultrafast", "-tune", "zerolatency", "-g", RATE
    source = "-re", "-f", "lavfi", "-i", CLAPPER
    return running(FFMPEG, "-v", "error", *source, *video, *options, target, **popen)


@dataclass
class Played:
    """Times, and the level at each: of the picture's corner, and of the sound."""

    picture: list = field(default_factory=list)
    sound: list = field(default_factory=list)

    def add(self, frame):
        if isinstance(frame, av.VideoFrame):
            self.picture.append((frame.time, frame.to_ndarray(format="gray")[:8, :8].mean()))
            return
        levels = np.abs(frame.to_ndarray()[0])
        scale = 2**15 if levels.dtype.kind == "i" else 1
        for at in range(0, len(levels), 256):
            self.sound.append(
                (frame.time + at / frame.sample_rate, levels[at:][:256].max() / scale)
            )

    @property
    def is_live(self):
        """Whether the camera is both seen and heard just now."""
        return bool(self.picture and self.sound) and (
            self.picture[-1][1] > 100 and self.sound[-1][1] > 0.02
        )

    @property
    def shows_no_signal(self):
        """For a second, and in silence."""
        pictures, sounds = self.picture[-RATE:], self.sound[-20:]
        is_enough = len(pictures) == RATE and len(sounds) == 20
        is_dark = all(20 < level < 45 for _, level in pictures)
        return is_enough and is_dark and all(level < 0.001 for _, level in sounds)

    @property
    def lags(self):
        """The seconds from each flash to the nearest beep."""
        flashes, beeps = _rises(self.picture, 100, 200), _rises(self.sound, 0.02, 0.3)
        heard = [time for time in flashes if self._is_heard_around(time)] if beeps else []
        return [min((beep - flash for beep in beeps), key=abs) for flash in heard]

    def _is_heard_around(self, time):
        return self.sound[0][0] + 0.3 < time < self.sound[-1][0] - PERIOD / 2


def _rises(levels, usual, high):
    """When the camera goes from its usual level to a high one. Its return is no such rise."""
    return [
        time
        for index, (time, level) in enumerate(levels[4:], 4)
        if level > high and all(usual < each < high for _, each in levels[index - 4 : index])
    ]


def play(url, until=lambda played: False, seconds=60):
    """A file to its end. Or a stream, connecting again as a player would, until that holds."""
    deadline = time.monotonic() + seconds
    options = {"rtsp_transport": "tcp", "analyzeduration": "300000"} if "://" in str(url) else {}
    while time.monotonic() < deadline:
        played = Played()
        with suppress(av.FFmpegError), av.open(str(url), options=options, timeout=10) as stream:
            for frame in stream.decode(*stream.streams.video, *stream.streams.audio):
                if frame.time is not None:
                    played.add(frame)
                if until(played):
                    return played
                if time.monotonic() > deadline:
                    break
            if not options:
                return played
        time.sleep(0.1)
    raise TimeoutError(f"{url} never played what was expected")
