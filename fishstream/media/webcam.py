"""A camera, through `cv2.VideoCapture`."""

import time
from fractions import Fraction

import cv2

from fishstream.errors import FishstreamError
from fishstream.media.source import CLOCK, DEFAULT_RATE, Frames, Source, SourceInfo
from fishstream.render.frame import Frame

ADVICE = "plug one in, name a video file instead, or try: fishstream demo"


class Webcam(Source):
    def __init__(self, device: int | str) -> None:
        cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
        name = f"camera {device}"
        self._capture = cv2.VideoCapture(device)
        if not self._capture.isOpened():
            raise FishstreamError(f"cannot open {name}; {ADVICE}")
        # Uncompressed modes often manage only a few frames a second over USB.
        self._capture.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter.fourcc(*"MJPG"))
        is_read, picture = self._capture.read()
        if not is_read:
            self.close()
            raise FishstreamError(f"{name} gives no picture; is another program using it?")
        first = Frame.of(picture)
        stated = self._capture.get(cv2.CAP_PROP_FPS)
        rate = Fraction(stated).limit_denominator(1001) if stated > 0 else DEFAULT_RATE
        self.info = SourceInfo(name, "live", first.size, first.format, rate=rate)

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        began = time.monotonic()
        while True:
            is_read, picture = self._capture.read()
            if not is_read:
                raise FishstreamError(f"{self.info.name} stopped giving pictures")
            now = round((time.monotonic() - began) / CLOCK) * CLOCK
            if end is not None and now >= end:
                return
            if now >= start:
                yield Frame.of(picture, now)

    def close(self) -> None:
        self._capture.release()
