"""A live source's sound as one unbroken track, with silence wherever none came."""

from fractions import Fraction

from av.container import OutputContainer

from fishstream.media.pyav import Packet, free_old_resamplers
from fishstream.media.read.streams.live_sound import RATE, LiveSound
from fishstream.media.write.carry.side_writer import Mux
from fishstream.media.write.carry.sound_tracks import Block, SoundEncoder, SoundFormat

LONGEST_LAG = 2  # seconds by which sound may come after its picture
LEAD = 0.1  # seconds of sound ahead of a picture, so that a muxer need not hold that back


class LiveSoundTrack:
    def __init__(
        self,
        sound: LiveSound,
        output: OutputContainer,
        form: SoundFormat,
        mux: Mux,
        origin: Fraction,
    ) -> None:
        self._sound, self._mux, self._origin = sound, mux, float(origin)
        self._encoder = SoundEncoder(output, form, RATE)
        self._written = 0  # samples
        self._is_new = True
        # An RTSP server aligns the tracks by when their first packets arrive, so those never wait.
        self._earliest_end = LEAD if output.format.name == "rtsp" else 0

    def advance(self, time: Fraction) -> None:
        """Write what has come, up to about a time in the output."""
        if self._is_new:
            self._is_new = False
            free_old_resamplers()  # of the file or connection before
        end = self._sound.end
        until = float(time) + LEAD
        if end is not None and end - self._origin > time - LONGEST_LAG:
            until = min(until, max(end - self._origin, self._earliest_end))
        self._write_until(until)

    def flush(self, time: Fraction) -> None:
        self._write_until(float(time))
        self._write(self._encoder.flush())

    def _write_until(self, time: float) -> None:
        while (count := min(round(time * RATE) - self._written, RATE)) > 0:
            samples = self._sound.read(self._origin, self._written, count)
            self._write(self._encoder.encode(Block(self._written, samples)))
            self._written += count

    def _write(self, packets: list[Packet]) -> None:
        for packet in packets:
            if (packet.pts or 0) >= 0:  # a stream cannot hide an encoder's priming
                self._mux(packet)
