"""Encodes frames and muxes them into a container, together with the source's other tracks.

`EncodingSink` is the base of every encoded output: a video file, a segment of one, a recording, a
pipe and a published stream. Its `write` hands each frame to a `VideoTrack`, which encodes it and
hands the packets back to `_mux`.
"""

import logging
import math
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from functools import partial
from pathlib import Path

import av
from av.container import OutputContainer
from av.video.frame import PictureType
from av.video.reformatter import ColorRange, Colorspace

from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.frames import BT709, UNSPECIFIED, Frame
from fishstream.media.pixels import is_yuv, reformat, to_av, tone_map
from fishstream.media.pyav import Packet
from fishstream.media.tags.hdr10 import Hdr10Metadata
from fishstream.media.tags.video import MP4_MUXERS
from fishstream.media.write.encoders import EncoderConfig
from fishstream.media.write.passthrough.audio import choose_audio_encoding
from fishstream.media.write.passthrough.audio_tracks import LiveAudioTrack
from fishstream.media.write.passthrough.stream_map import open_passthrough
from fishstream.media.write.passthrough.writer import Mux, PassthroughWriter
from fishstream.media.write.sink import Job, VideoSink
from fishstream.system.interrupts import uninterrupted
from fishstream.system.outputs import cannot_write
from fishstream.system.process import revoke_real_time_priority

log = logging.getLogger(__name__)

SALVAGE_SECONDS = 0.5  # after Ctrl-C, the time allowed for frames that are inside the encoder
MIN_MPEG4_TIME_BASE = Fraction(1, 60000)


class EncodingSink(VideoSink):
    """Writes the video and the other tracks into one container, from the first frame on."""

    origin: Fraction | None = None  # the source's time at the output's 0; else the first frame's
    can_be_tagged = False  # `tag_video` adds the extra metadata once the container is closed
    is_continuation = False  # of an earlier file or connection, which has given the warnings

    def __init__(
        self, name: Path | str, container: OutputContainer, encoder: EncoderConfig, job: Job
    ) -> None:
        self._name = name
        self._container = container
        self._encoder = encoder
        self._job = job
        self._video: VideoTrack | None = None
        self._passthrough: PassthroughWriter | None = None
        self._live_audio: LiveAudioTrack | None = None

    @property
    def has_frames(self) -> bool:
        """Whether any video packet has reached the container."""
        return bool(self._video and self._video.packet_count)

    def write(self, frame: Frame) -> None:
        if self.origin is None:
            self.origin = frame.time
        output_time = frame.time - self.origin
        with self._translating_errors():
            if self._video is None:
                self._video = self._add_tracks(frame, self.origin)
            self._video.write(frame, output_time)
            if self._passthrough and self.has_frames:
                self._passthrough.advance(output_time)
            if self._live_audio and self.has_frames:
                self._live_audio.advance(output_time)

    def _add_tracks(self, first: Frame, origin: Fraction) -> "VideoTrack":
        """Add all tracks to the container, and return the video track."""
        # The weak reference avoids a cycle. The encoder's threads then end with its file or
        # connection, and not at the next garbage collection.
        mux = partial(type(self)._mux, weakref.proxy(self))
        video = VideoTrack(self._container, mux, self._encoder, self._job, first)
        self._passthrough = open_passthrough(
            self._container, mux, self._job, self._encoder, origin, self.can_be_tagged
        )
        audio = self._job.source.sound
        encoding = audio and choose_audio_encoding(self._container.format.name, audio.layout)
        if audio and encoding:
            self._live_audio = LiveAudioTrack(audio, self._container, encoding, mux, origin)
        if not self.is_continuation:
            self._encoder.warn_about_format(first.format, first.size)
            if self._passthrough:
                self._passthrough.warn_about_dropped()
            if audio and not encoding:
                message = "%s cannot hold %s sound, so it is written without sound"
                log.warning(message, self._name, audio.layout.name)
        return video

    def _mux(self, packet: Packet) -> None:
        """Write one packet of any track."""
        self._container.mux(packet)

    def finish(self) -> None:
        with self._translating_errors():
            self._drain()
            self._finalize()

    def _drain(self, hurry: bool = False) -> None:
        """Flush the encoders and, unless in a hurry, write the rest of the other tracks."""
        if self._video:
            self._video.flush(SALVAGE_SECONDS if hurry else None)
        if self._passthrough:
            if not hurry:
                self._passthrough.advance(None)
            self._passthrough.flush()
        if self._live_audio and self._video:
            self._live_audio.flush(self._video.end)

    def _finalize(self) -> None:
        """Do the last step of `finish`, once every packet is written."""
        self._close()

    def discard(self) -> None:
        with suppress(av.FFmpegError, OSError):
            self._close()

    def _close(self) -> None:
        if self._passthrough:
            self._passthrough.close()
        self._container.close()

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except (av.FFmpegError, OSError) as error:
            raise self._handle_error(error) from None

    def _handle_error(self, error: Exception) -> Exception:
        """Clean up after an error of the system or of FFmpeg, and return the one to raise."""
        self.discard()
        return cannot_write(self._name, error)


class VideoTrack:
    """Encodes frames into one stream of a container. The first frame sets its size and format."""

    def __init__(
        self, container: OutputContainer, mux: Mux, encoder: EncoderConfig, job: Job, first: Frame
    ) -> None:
        encoder.check_size(first.size)
        self._write_packet = mux
        self._container = container
        self._time_base = job.source.time_base
        if encoder.name == "mpeg4":
            self._time_base = max(self._time_base, MIN_MPEG4_TIME_BASE)
        self._default_duration = 1 / job.source.rate
        self._durations: dict[int, int] = {}  # of the frames inside the encoder, by their PTS
        self._last_pts = -1
        self.packet_count = 0
        self.end = Fraction(0)  # of the frames that have been muxed, in the output's time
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
            first = tone_map(first)
        else:
            hdr10 = Hdr10Metadata.from_side_data(job.source.side_data)
            encoder = encoder.with_parameters(hdr10.encoder_parameters(encoder.name))
        self._set_colour_properties(encoder, first)
        self._open_codec(encoder, first)

    def _set_colour_properties(self, encoder: EncoderConfig, first: Frame) -> None:
        """Tag the stream's colours, and decide the range and matrix that `write` converts to."""
        codec = self._stream.codec_context
        pixels = first.format
        to_yuv = is_yuv(av.VideoFormat(self._format))
        keeps_range = pixels.is_yuv and not encoder.name.startswith("prores")
        is_jpeg = "yuvj" in self._format or encoder.name == "mjpeg"
        is_full_range = not to_yuv or is_jpeg or (keeps_range and pixels.full_range)
        self._range = ColorRange.JPEG if is_full_range else ColorRange.MPEG
        self._rgb_to_yuv_matrix = Colorspace.ITU709 if to_yuv and not pixels.is_yuv else None
        matrix = BT709 if self._rgb_to_yuv_matrix else pixels.matrix
        codec.color_range = self._range
        codec.colorspace = matrix if to_yuv else UNSPECIFIED
        codec.color_primaries = pixels.primaries
        is_float = pixels.depth == 32  # linear light, which gets the sRGB curve when converted
        codec.color_trc = UNSPECIFIED if is_float else pixels.transfer

    def _open_codec(self, encoder: EncoderConfig, first: Frame) -> None:
        codec = self._stream.codec_context
        codec.width, codec.height = first.size
        codec.pix_fmt = self._format
        codec.sample_aspect_ratio = Fraction(1)
        codec.thread_type = "AUTO"  # PyAV's default of slice threads is slower and compresses worse
        codec.thread_count = encoder.threads
        codec.options = {**encoder.options, "chroma_sample_location": "left"}
        if encoder.name == "libx265" and self._container.format.name in MP4_MUXERS:
            codec.codec_tag = "hvc1"  # Apple's players take no other
        try:
            with revoke_real_time_priority(), encoder.quiet_library():
                codec.open()
        except av.FFmpegError as error:
            what = f"{first.size[0]}x{first.size[1]} {self._format}"
            raise FishstreamError(f"{encoder.name} cannot encode {what}: {reason(error)}") from None

    def write(self, frame: Frame, output_time: Fraction) -> None:
        """Encode a frame that is shown `output_time` seconds into the output."""
        picture = to_av(tone_map(frame) if self._is_tone_mapped else frame)
        if picture.format.name != self._format or picture.color_range != self._range:
            picture = reformat(
                picture,
                self._format,
                dst_colorspace=self._rgb_to_yuv_matrix,
                dst_color_range=self._range,
            )
        self._last_pts = max(round(output_time / self._time_base), self._last_pts + 1)
        picture.pts = self._last_pts
        picture.time_base = self._time_base
        picture.pict_type = PictureType.NONE
        duration = frame.duration or self._default_duration
        self._durations[self._last_pts] = max(round(duration / self._time_base), 1)
        with uninterrupted():  # one lost packet would spoil the frames that are salvaged after it
            for packet in self._stream.encode(picture):
                self._mux(packet)

    def flush(self, timeout: float | None = None) -> None:
        """Drain the encoder. Give up after `timeout` seconds, but not before one packet."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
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
        self.packet_count += 1
