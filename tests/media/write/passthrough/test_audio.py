"""Channels and ambisonic fields, as ffmpeg decodes them."""

import struct

import numpy as np
import pytest
from support import ffmpeg, first_frame, lettered_globe, probe, write
from support.telemetry_files import box

SAME = "--from", "equirect", "--preset", "ultrafast"
SPHERE = *SAME, "--to", "equirect"
RATE = 48000
AHEAD = 1, 0, 0, 1  # W, Y, Z, X


def film(path, channels, *options, seconds=0.5):
    """A video with this sound: a column for each channel. A white spot lies straight ahead."""
    picture = np.zeros((64, 128, 3), np.uint8)
    picture[30:34, 62:66] = 255
    still = write(path.with_suffix(".png"), picture)
    channels.astype("<f4").tofile(path.with_suffix(".raw"))
    raw = "-f", "f32le", "-ar", RATE, "-ch_layout", f"{channels.shape[1]}C"
    video = "-loop", 1, "-framerate", 10, "-t", seconds, "-i", still
    ffmpeg(*video, *raw, "-i", path.with_suffix(".raw"), "-g", 5, *options, path)
    return path


def tone(hertz, seconds=0.5):
    return 0.2 * np.sin(2 * np.pi * hertz * np.arange(round(seconds * RATE)) / RATE)


def marked(path, channel_map=(0, 1, 2, 3)):
    """Adds Google's SA3D box to the last track, by its published layout."""
    content = bytearray(path.read_bytes())
    fields = struct.pack(">BBIBBI", 0, 0, 1, 0, 0, len(channel_map))
    mark = box(b"SA3D", fields, np.array(channel_map, ">u4").tobytes())
    kinds = b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd"
    starts = [content.rindex(kind) - 4 for kind in kinds]
    starts.append(starts[-1] + 16)
    end = starts[-1] + int.from_bytes(content[starts[-1] :][:4])
    for start in starts:
        content[start : start + 4] = (int.from_bytes(content[start:][:4]) + len(mark)).to_bytes(4)
    path.write_bytes(content[:end] + mark + content[end:])
    return path


def ambisonic(path, gains=AHEAD, seconds=0.5, **mark):
    sound = np.outer(tone(440, seconds), gains)
    return marked(film(path, sound, "-c:a", "pcm_s16le", seconds=seconds), **mark)


def sound_tracks(path):
    return [each for each in probe(path)["streams"] if each["codec_type"] == "audio"]


def heard(path, track=0):
    content = ffmpeg("-i", path, "-map", f"0:a:{track}", "-f", "f32le", "-")
    return np.frombuffer(content, "<f4").reshape(-1, sound_tracks(path)[track]["channels"])


def gains_of(sound):
    """Of each channel against the first."""
    return sound[:, 0] @ sound / (sound[:, 0] @ sound[:, 0])


def is_marked(path):
    if path.suffix in (".mkv", ".webm"):
        return sound_tracks(path)[-1]["channel_layout"] == "ambisonic 1"
    return box(b"SA3D", struct.pack(">BBIBB5I", 0, 0, 1, 0, 0, 4, 0, 1, 2, 3)) in path.read_bytes()


@pytest.mark.parametrize(
    ("count", "layout", "codec", "name"),
    [
        (4, None, "pcm_s16le", "out.mp4"),
        (4, "quad", "pcm_s24le", "out.webm"),
        (4, "3.1", "pcm_s16le", "out.mp4"),
        (3, "2.1", "pcm_s16le", "out.webm"),
        (6, None, "pcm_s16le", "out.mp4"),
        (6, "5.1(side)", "flac", "out.mov"),
        (6, "5.1", "pcm_s16le", "out.webm"),
        (7, "6.1", "pcm_s16le", "out.mp4"),
        (8, "7.1", "pcm_s16le", "out.mp4"),
        (10, None, "pcm_s16le", "out.mp4"),
        (10, None, "pcm_s16le", "out.mkv"),
    ],
)
def test_each_tone_stays_in_its_channel(cli, tmp_path, count, layout, codec, name):
    pitches = [300 * (number + 1) for number in range(count)]
    if layout and ".1" in layout:
        pitches[min(3, count - 1)] = 60  # encoders keep only the bass of this one
    label = ["-af", f"channelmap={'|'.join(map(str, range(count)))}:{layout}"] if layout else []
    source = tmp_path / ("in.mkv" if codec == "flac" else "in.mov")
    film(source, np.column_stack([tone(each) for each in pitches]), *label, "-c:a", codec)
    assert "left out" not in cli("convert", source, "-o", name, *SPHERE).err
    window = heard(name)[RATE // 10 :][: RATE // 5]
    levels = np.abs(np.fft.rfft(window, axis=0))[np.array(pitches) // 5] / (0.1 * len(window))
    assert levels == pytest.approx(np.eye(count), abs=0.1)


@pytest.mark.parametrize("name", ["out.mp4", "out.mov", "out.mkv", "out.webm"])
@pytest.mark.parametrize(("yaw", "gains"), [(0, AHEAD), (90, (1, 1, 0, 0))])
def test_ambisonic_sound_stays_marked_and_turns(cli, tmp_path, name, yaw, gains):
    cli("convert", ambisonic(tmp_path / "in.mov"), "-o", name, *SPHERE, "--yaw", yaw)
    assert is_marked(tmp_path / name)
    assert gains_of(heard(name)) == pytest.approx(gains, abs=0.03)
    cli("convert", name, "-o", "back.mp4", *SPHERE, "--yaw", -yaw)
    assert is_marked(tmp_path / "back.mp4")
    assert gains_of(heard("back.mp4")) == pytest.approx(AHEAD, abs=0.03)


def test_sound_is_mirrored_with_the_picture(cli, tmp_path):
    source = ambisonic(tmp_path / "in.mov", (1, 0.6, 0, 0.8))
    cli("convert", source, "-o", "out.mov", *SPHERE, "--mirror")
    assert gains_of(heard("out.mov")) == pytest.approx((1, -0.6, 0, 0.8), abs=0.01)


def test_a_sound_stays_with_what_makes_it(cli, tmp_path):
    source = ambisonic(tmp_path / "in.mov", (1, 1, 0, 0), channel_map=(1, 2, 3, 0))
    cli("convert", source, "-o", "out.mov", *SPHERE, "--yaw", 40, "--pitch", 25, "--roll", -70)
    row, column = np.argwhere(first_frame("out.mov")[..., 1] > 100).mean(axis=0) + 0.5
    leftward, upward = np.pi * (1 - column / 64), np.pi * (0.5 - row / 64)
    seen = 1, np.sin(leftward) * np.cos(upward), np.sin(upward), np.cos(leftward) * np.cos(upward)
    assert gains_of(heard("out.mov")) == pytest.approx(seen, abs=0.04)


@pytest.mark.parametrize("segments", [(), ("--segment", 0.5)])
def test_sound_follows_keyframes(cli, tmp_path, segments):
    keyframes = (
        "version = 1\n[[keyframe]]\ntime = 0.6\nyaw = 0\n[[keyframe]]\ntime = 1.1\nyaw = -90\n"
    )
    (tmp_path / "pan.toml").write_text(keyframes)
    source = ambisonic(tmp_path / "in.mov", seconds=1.5)
    options = "--profile", "pan.toml", "--start", 0.3, *segments
    cli("convert", source, "-o", "out.mov", *SPHERE, *options)
    sound = heard("out.mov")
    assert is_marked(tmp_path / "out.mov")
    assert gains_of(sound[: RATE // 4]) == pytest.approx(AHEAD, abs=0.01)
    assert gains_of(sound[-RATE // 4 :]) == pytest.approx((1, -1, 0, 0), abs=0.01)
    assert np.abs(np.diff(sound, axis=0)).max() < 1.1 * np.diff(tone(440)).max()  # no clicks


def test_sound_is_steadied_with_the_picture(cli, tmp_path):
    """The camera pans to the right by 5.6 degrees a frame, away from a sound that lay ahead."""
    globe = lettered_globe(256)
    for index in range(10):
        write(tmp_path / f"{index}.png", np.roll(globe, -4 * index, axis=1))
    leftward = np.arange(RATE) / RATE * 10 * 4 / 256 * 2 * np.pi
    field = np.column_stack([np.ones(RATE), np.sin(leftward), np.zeros(RATE), np.cos(leftward)])
    film(tmp_path / "sound.mov", field * tone(440, 1)[:, None], "-c:a", "pcm_s16le", seconds=1)
    tracks = "-map", "0:v", "-map", "1:a", "-c:a", "copy", "-crf", 10
    ffmpeg("-framerate", 10, "-i", "%d.png", "-i", "sound.mov", *tracks, "in.mov")
    cli("convert", marked(tmp_path / "in.mov"), "-o", "out.mov", *SPHERE, "--lock-direction")
    assert gains_of(heard("out.mov")[RATE * 7 // 10 : RATE * 9 // 10]) == pytest.approx(
        AHEAD, abs=0.05
    )


def test_a_flat_view_gains_stereo_unless_it_has_an_ordinary_track(cli, tmp_path):
    flat = *SAME, "--to", "perspective", "--yaw", 90, "--size", "64x36"
    cli("convert", ambisonic(tmp_path / "in.mov"), "-o", "out.mp4", *flat)
    tracks = [
        (each["channels"], each["disposition"]["default"]) for each in sound_tracks("out.mp4")
    ]
    assert tracks == [(2, 1), (4, 0)]
    left, right = heard("out.mp4").std(axis=0)
    assert left > 5 * right
    both = "-map", "0:v", "-map", "1:a", "-map", "0:a", "-c", "copy", "-c:a:0", "aac"
    ffmpeg("-i", "in.mov", "-f", "lavfi", "-i", "sine=d=0.5", *both, "both.mov")
    cli("convert", marked(tmp_path / "both.mov"), "-o", "both.mp4", *flat)
    assert [each["channels"] for each in sound_tracks("both.mp4")] == [1, 4]
    assert is_marked(tmp_path / "both.mp4")
