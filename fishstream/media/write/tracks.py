"""Frames through an encoder into a container."""

import math
import time
from collections.abc import Callable
from fractions import Fraction

import av
from av.container import OutputContainer
from av.video.frame import PictureType
from av.video.reformatter import ColorRange, Colorspace

from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.frames import BT709, UNSPECIFIED, Frame
from fishstream.media.pixels import is_yuv, reformat, to_av, tone_mapped
from fishstream.media.pyav import Packet
from fishstream.media.tags.hdr10 import Hdr10Metadata
from fishstream.media.write.encoders import Encoder
from fishstream.media.write.sink import Job
from fishstream.system.interrupts import uninterrupted
from fishstream.system.process import revoke_real_time_priority

FINEST_MPEG4_CLOCK = Fraction(1, 60000)


class VideoTrack:
    """Encodes frames into a container. The first frame decides the size and the format."""

    def __init__(
        self,
        container: OutputContainer,
        mux: Callable[[Packet], None],
        encoder: Encoder,
        job: Job,
        first: Frame,
    ) -> None:
        encoder.check_size(first.size)
        self._write_packet = mux
        self._container = container
        self._time_base = job.source.time_base
        if encoder.name == "mpeg4":
            self._time_base = max(self._time_base, FINEST_MPEG4_CLOCK)
        self._usual_duration = 1 / job.source.rate
        self._durations: dict[int, int] = {}
        self._last_pts = -1
        self.packets = 0
        self.end = Fraction(0)  # of the frames that are in the container
        try:
            stream = container.add_stream(encoder.name, job.source.rate, time_base=self._time_base)
        except ValueError:
            muxer = container.format.name
            raise UsageError(f"{muxer} cannot hold {encoder.name}; try .mkv or .mov") from None
        assert isinstance(stream, av.VideoStream)
        self._stream = stream
        self._format = encoder.pixel_format(first.format, first.size)
        self._is_tone_mapped = encoder.tone_maps(first.format, first.size)
        if self._is_tone_mapped:
            self._configure(encoder, tone_mapped(first))
        else:
            hdr10 = Hdr10Metadata.from_side_data(job.source.side_data)
            self._configure(encoder.with_parameters(hdr10.encoder_parameters(encoder.name)), first)

    def _configure(self, encoder: Encoder, first: Frame) -> None:
        codec = self._stream.codec_context
        codec.width, codec.height = first.size
        codec.pix_fmt = self._format
        to_yuv = is_yuv(av.VideoFormat(self._format))
        keeps_range = first.format.is_yuv and not encoder.name.startswith("prores")
        is_jpeg = "yuvj" in self._format or encoder.name == "mjpeg"
        is_full = not to_yuv or is_jpeg or (keeps_range and first.format.full_range)
        codec.color_range = self._range = ColorRange.JPEG if is_full else ColorRange.MPEG
        self._new_matrix = Colorspace.ITU709 if to_yuv and not first.format.is_yuv else None
        matrix = BT709 if self._new_matrix else first.format.matrix
        codec.colorspace = matrix if to_yuv else UNSPECIFIED
        codec.color_primaries = first.format.primaries
        is_float = first.format.depth == 32  # linear light, which gets the sRGB curve on its way
        codec.color_trc = UNSPECIFIED if is_float else first.format.transfer
        codec.sample_aspect_ratio = Fraction(1)
        codec.thread_type = "AUTO"  # PyAV's default of slices is slower and packs worse
        codec.thread_count = encoder.threads
        codec.options = {**encoder.options, "chroma_sample_location": "left"}
        if encoder.name == "libx265" and self._container.format.name in ("mp4", "mov"):
            codec.codec_tag = "hvc1"  # Apple's players take no other
        try:
            with revoke_real_time_priority():
                codec.open()
        except av.FFmpegError as error:
            what = f"{first.size[0]}x{first.size[1]} {self._format}"
            raise FishstreamError(f"{encoder.name} cannot encode {what}: {reason(error)}") from None

    def write(self, frame: Frame, at: Fraction) -> None:
        """Encode a frame that is shown `at` seconds into the output."""
        picture = to_av(tone_mapped(frame) if self._is_tone_mapped else frame)
        if picture.format.name != self._format or picture.color_range != self._range:
            picture = reformat(
                picture, self._format, dst_colorspace=self._new_matrix, dst_color_range=self._range
            )
        self._last_pts = max(round(at / self._time_base), self._last_pts + 1)
        picture.pts = self._last_pts
        picture.time_base = self._time_base
        picture.pict_type = PictureType.NONE
        duration = frame.duration or self._usual_duration
        self._durations[self._last_pts] = max(round(duration / self._time_base), 1)
        with uninterrupted():  # one lost packet would spoil the frames that are salvaged after it
            for packet in self._stream.encode(picture):
                self._mux(packet)

    def flush(self, seconds: float | None = None) -> None:
        """Drain the encoder. With `seconds`, give up after that long, once something is written."""
        deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        for packet in self._stream.codec_context.encode_lazy(None):
            packet.stream = self._stream
            self._mux(packet)
            if time.monotonic() > deadline:
                return

    def _mux(self, packet: Packet) -> None:
        packet.duration = self._durations.pop(packet.pts or 0, packet.duration)
        end = ((packet.pts or 0) + (packet.duration or 0)) * self._time_base
        self._write_packet(packet)
        self.end = max(self.end, end)
        self.packets += 1
