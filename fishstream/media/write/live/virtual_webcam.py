"""A virtual webcam: plain frames written to a v4l2loopback device."""

import errno
import sys
from pathlib import Path

from av.video.reformatter import ColorRange, Colorspace

from fishstream.errors import FishstreamError, UsageError
from fishstream.frames import Frame
from fishstream.geometry.space import Size
from fishstream.media.pixels import reformat, to_av, tone_mapped
from fishstream.media.read.webcam import devices, v4l2
from fishstream.media.write.live.pace import Pace
from fishstream.media.write.sink import Job, VideoSink
from fishstream.system.outputs import cannot_write

HOW_TO_MAKE_ONE = "sudo modprobe v4l2loopback video_nr=10 exclusive_caps=1 makes /dev/video10"


def check_virtual_webcam(path: Path) -> None:
    if sys.platform != "linux":
        raise FishstreamError(f"cannot write {path}: a virtual webcam needs Linux")
    try:
        device = v4l2.describe(path)
    except FileNotFoundError:
        raise FishstreamError(f"there is no virtual webcam {path}; {HOW_TO_MAKE_ONE}") from None
    except OSError as error:
        raise devices.cannot_open(path, error) from None
    if not device.abilities & v4l2.OUTPUT:
        cause = "it is a real camera, or another program is writing to it"
        raise FishstreamError(f"cannot write {path}: {cause}; {HOW_TO_MAKE_ONE}")


class VirtualWebcam(VideoSink):
    is_real_time = True

    def __init__(self, path: Path, job: Job) -> None:
        size = job.settings.output_size(job.source.size)
        if size[0] % 2 or size[1] % 2:
            raise UsageError(f"a virtual webcam needs an even --size, not {size[0]}x{size[1]}")
        self.is_live = job.source.is_real_time
        self._path = path
        self._pace = Pace()
        try:
            self._device = path.open("r+b", buffering=0)
        except OSError as error:
            raise devices.cannot_open(path, error) from None
        try:
            self._set_format(size)
        except FishstreamError:
            self.discard()
            raise

    def _set_format(self, size: Size) -> None:
        try:
            (width, height), code = v4l2.set_output_format(self._device.fileno(), size)
        except OSError as error:
            raise self._failure(error) from None
        if ((width, height), code) != (size, "YU12"):
            advice = "close the programs that show it, or give that --size"
            raise FishstreamError(f"{self._path} is held at {width}x{height} {code}; {advice}")

    def write(self, frame: Frame) -> None:
        # Programs take a webcam to be BT.601 of limited range, whatever it says.
        picture = reformat(
            to_av(tone_mapped(frame) if frame.format.is_hdr else frame),
            "yuv420p",
            dst_colorspace=Colorspace.ITU601,
            dst_color_range=ColorRange.MPEG,
        )
        if not self.is_live:
            self._pace.wait(frame.time)
        try:
            self._device.write(picture.to_ndarray().tobytes())
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> FishstreamError:
        is_busy = error.errno == errno.EBUSY
        return devices.busy(self._path) if is_busy else cannot_write(self._path, error)

    def finish(self) -> None:
        self._device.close()

    def discard(self) -> None:
        self.finish()
