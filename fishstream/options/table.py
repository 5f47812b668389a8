"""The one table of options. Each row is a flag, a keyword of the library, and maybe a profile key.

To add an option:

1. Add a row to one of the groups below. Its annotation is the type of the library's keyword, and
   its group decides which commands get the flag.
2. Add a field of the same name to the dataclass whose user needs it. An option that decides the
   picture has a `profile_key` and a field in `Settings`. Any other has a field in one of the
   classes of `config.py`. The value then arrives there, from a flag, a keyword or a profile.
3. Run `scripts/manual.py`, which rewrites the manual's list of flags.

docs/contributing.md has the remaining steps, which are in the manual and the tests.
"""

import os
from dataclasses import dataclass
from typing import Annotated, Any, TypedDict, get_type_hints

from fishstream.options import values
from fishstream.options.values import Parser, between, boolean, one_of


@dataclass(frozen=True)
class Option:
    """One row of the table.

    Attributes:
        parser: Checks a value or its typed text, and so holds the option's limits.
        help: Is shown by `--help` and in the manual. The default is added to it.
        metavar: Stands for the value in the help. An option without one is a switch.
        default: Is None where the default depends on the source or the output.
        profile_key: Names the key that a profile holds it under, such as "view.fov".
        flag: Gives the spelling on the command line, where that does not follow from the name.
        is_common: Puts the flag among the first that `--help` shows.
    """

    parser: Parser
    help: str
    metavar: str | None = None
    default: Any = None
    profile_key: str | None = None
    flag: str = ""
    is_common: bool = False

    @property
    def is_per_lens(self) -> bool:
        """Whether it takes one value for each lens, so that its flag may be given twice."""
        return (self.profile_key or "").startswith("lens.")


# `geometry` implements these names. It needs numpy, so a test keeps the two in step.
LAYOUTS = (
    *("fisheye", "dual-fisheye", "stereo-fisheye", "perspective"),
    *("equirect", "half-equirect", "cubemap", "eac", "gopro-max"),
)
PROJECTIONS = (
    *("perspective", "equirect", "panorama", "half-equirect", "cubemap", "eac", "stereographic"),
    *("little-planet", "fisheye", "dual-fisheye", "cylindrical", "panini", "mercator"),
    *("double-panorama", "quad"),
)
IDEAL_LENSES = ("equidistant", "equisolid", "stereographic", "orthographic")
LENS_MODELS = (
    *IDEAL_LENSES,
    *("kannala-brandt", "unified", "extended-unified", "double-sphere"),
    *("ocamcalib", "polynomial", "pinhole"),
)
FACE_LAYOUTS = ("3x2", "strip", "cross", "upright-strip", "upright-cross", "files")
AUTO = "auto"
MONO = "none"
SMOOTHNESS_RANGE = (0.05, 60.0)  # seconds

Point = tuple[float, float]
Angles = tuple[float, float, float]
FileName = str | os.PathLike[str]


# fmt: off
# The formatter would give each row a dozen lines.
class SourceKeywords(TypedDict, total=False):
    """What the source shows: its layout, its lenses and its mount."""

    layout: Annotated[str, Option(
        one_of(LAYOUTS),
        f"What the source's frames hold: {', '.join(LAYOUTS)}. By default, or with auto,"
        " fishstream recognises it.",
        metavar="LAYOUT", profile_key="layout", flag="--from", is_common=True,
    )]
    profile: Annotated[FileName, Option(
        os.fspath,
        "Take settings from a built-in profile, a profile file or a calibration file.",
        metavar="NAME_OR_FILE", is_common=True,
    )]
    camera: Annotated[str | int, Option(
        str, "Choose one camera from a calibration file, or two, as in cam0,cam1.", metavar="NAME",
    )]
    lens: Annotated[str | list[str], Option(
        one_of(LENS_MODELS),
        f"The lens model: {', '.join(IDEAL_LENSES)}.",
        metavar="MODEL", profile_key="lens.model",
    )]
    lens_fov: Annotated[float | list[float], Option(
        values.field_of_view,
        "The lens's field of view: the full angle across the image circle.",
        metavar="DEG", profile_key="lens.fov", is_common=True,
    )]
    center: Annotated[Point | list[Point], Option(
        values.center_in_pixels,
        "The centre of the image circle, in pixels.",
        metavar="X,Y", profile_key="lens.center",
    )]
    radius: Annotated[float | Point | list[float | Point], Option(
        values.radii_in_pixels,
        "The radius of the image circle in pixels, or X,Y for an ellipse.",
        metavar="PX", profile_key="lens.radius",
    )]
    lens_rotation: Annotated[Angles | list[Angles], Option(
        values.numbers(values.angle, 3, 3, "YAW,PITCH,ROLL"),
        "The yaw, pitch and roll of the lens in the camera.",
        metavar="Y,P,R", profile_key="lens.yaw",  # with lens.pitch and lens.roll
    )]
    mount: Annotated[str, Option(
        one_of(("wall", "ceiling", "floor", AUTO)),
        "Where the camera is mounted: wall, ceiling or floor. auto estimates it from the picture.",
        metavar="MOUNT", profile_key="mount",
    )]
    mirror: Annotated[bool, Option(
        boolean,
        "Flip the source from left to right, as a rear-view camera needs.",
        default=False, profile_key="mirror",
    )]
    stacked: Annotated[bool, Option(
        boolean,
        "The two image circles lie one above the other, with the first on top.",
        profile_key="stacked",
    )]
    swap_lenses: Annotated[bool, Option(
        boolean,
        "Exchange the front and back lenses, or the left and right eyes.",
        profile_key="swap_lenses", flag="--swap-lenses --swap-eyes",
    )]
    stereo: Annotated[str, Option(
        one_of(("top-bottom", "side-by-side", MONO)),
        "How two eyes share the frame: top-bottom, side-by-side or none.",
        metavar="PACKING", profile_key="stereo",
    )]
    eye: Annotated[str, Option(
        one_of(("left", "right", "both")),
        "Which eye to keep: left, right or both. The default is left for a stereo panorama, and"
        " both for two fisheyes.",
        metavar="EYE", profile_key="eye",
    )]
    fit: Annotated[bool, Option(
        boolean,
        "Do not estimate the layout or the lenses from the picture.",
        default=True, flag="--no-fit",
    )]


class ViewKeywords(TypedDict, total=False):
    """What the output shows, and how it is sampled."""

    to: Annotated[str, Option(
        one_of(PROJECTIONS),
        f"The output's projection: {', '.join(PROJECTIONS)}.",
        metavar="PROJECTION", profile_key="view.projection", is_common=True,
    )]
    size: Annotated[tuple[int, int] | str, Option(
        values.size,
        "The output's size in pixels. The default size keeps the source's detail.",
        metavar="WxH", profile_key="size", is_common=True,
    )]
    fov: Annotated[float | str, Option(
        values.view_fov,
        "The view's horizontal angle. fit takes the widest view without black, and all takes the"
        " narrowest that shows everything.",
        metavar="DEG", profile_key="view.fov", is_common=True,
    )]
    yaw: Annotated[float, Option(
        values.angle, "Turn the view. A positive angle looks to the right.",
        metavar="DEG", profile_key="view.yaw", is_common=True,
    )]
    pitch: Annotated[float, Option(
        values.angle, "Tilt the view. A positive angle looks up.",
        metavar="DEG", profile_key="view.pitch", is_common=True,
    )]
    roll: Annotated[float, Option(
        values.angle, "Roll the view. A positive angle tips the camera clockwise.",
        metavar="DEG", profile_key="view.roll",
    )]
    faces: Annotated[str, Option(
        one_of(FACE_LAYOUTS),
        f"How the faces of a cubemap are arranged: {', '.join(FACE_LAYOUTS)}.",
        metavar="LAYOUT", profile_key="view.faces",
    )]
    interp: Annotated[str, Option(
        one_of((AUTO, "nearest", "linear", "cubic", "lanczos")),
        "The interpolation: nearest, linear, cubic or lanczos. auto takes cubic for stills and for"
        " flat views that enlarge a video file, and linear otherwise.",
        metavar="METHOD", default=AUTO, profile_key="interp",
    )]
    seam: Annotated[str, Option(
        one_of(("blend", "cut", "front", "back")),
        "How two lenses are joined: blend or cut. front and back show one lens alone.",
        metavar="MODE", default="blend", profile_key="seam",
    )]
    parallax: Annotated[bool, Option(
        boolean,
        "Warp both lenses near the seam, so that near objects join. The default is on for files"
        " whose lenses are fitted automatically.",
        profile_key="parallax", flag="--parallax/--no-parallax",
    )]
    match_exposure: Annotated[bool, Option(
        boolean,
        "Leave the lenses' vignetting, brightness and colour uncorrected.",
        profile_key="match_exposure", flag="--no-match-exposure",
    )]
    sampler: Annotated[str, Option(
        one_of((AUTO, "opencv", "numba")),
        "The code that samples frames: opencv is the reference, and numba is faster for video.",
        metavar="NAME", default=AUTO,
    )]


class MotionKeywords(TypedDict, total=False):
    """Stabilization and levelling."""

    stabilize: Annotated[bool, Option(
        boolean,
        "Remove camera shake. The view still follows the camera's heading.",
        default=False, profile_key="stabilize", is_common=True,
    )]
    smoothness: Annotated[float, Option(
        between(*SMOOTHNESS_RANGE),
        "How long a stabilized view takes to follow the camera.",
        metavar="SECONDS", default=1.0, profile_key="smoothness",
    )]
    lock_direction: Annotated[bool, Option(
        boolean,
        "Remove camera shake, and keep the heading of the first frame.",
        default=False, profile_key="lock_direction",
    )]
    level: Annotated[bool, Option(
        boolean,
        "Level the horizon. This works on stills too.",
        default=False, profile_key="level", is_common=True,
    )]
    motion: Annotated[str, Option(
        one_of((AUTO, "camera", "picture")),
        "Where the camera's motion is read from: camera (its gyro and accelerometer) or picture.",
        metavar="SOURCE", default=AUTO, profile_key="motion",
    )]


class InputKeywords(TypedDict, total=False):
    """Opening files, cameras and streams."""

    back: Annotated[FileName, Option(
        values.path,
        "The back lens's file, if the camera writes one file for each lens.",
        metavar="FILE",
    )]
    capture_size: Annotated[tuple[int, int] | str, Option(
        values.size, "Ask a camera for this frame size.", metavar="WxH",
    )]
    capture_rate: Annotated[float, Option(
        between(0.1, 1000), "Ask a camera for this frame rate.", metavar="FPS",
    )]
    capture_format: Annotated[str, Option(
        values.text, "Ask a camera for this pixel format, such as MJPG or YUYV.", metavar="FOURCC",
    )]
    transport: Annotated[str, Option(
        one_of(("tcp", "udp")),
        "The transport for RTSP: tcp or udp.",
        metavar="NAME", default="tcp",
    )]
    timeout: Annotated[float, Option(
        values.positive_seconds, "How long to wait for a stream.", metavar="SECONDS", default=10.0,
    )]
    verify_tls: Annotated[bool, Option(
        boolean, "Refuse a server whose certificate cannot be verified.", default=False,
    )]
    hwaccel: Annotated[str, Option(
        values.text,
        "Decode video on a graphics chip. Give auto, or a device such as cuda or videotoolbox.",
        metavar="DEVICE",
    )]


class EncodingKeywords(TypedDict, total=False):
    """How the output is encoded."""

    codec: Annotated[str, Option(
        values.text,
        "The video codec: h264, hevc, vp9, av1, prores, ffv1, or the name of any PyAV encoder.",
        metavar="NAME",
    )]
    crf: Annotated[float, Option(
        between(0, 63), "The quality. A lower number gives a better and larger file.", metavar="N",
    )]
    bitrate: Annotated[int | str, Option(
        values.bitrate,
        "The video's bit rate, such as 4M or 800k. With --crf, it is an upper limit.",
        metavar="RATE",
    )]
    preset: Annotated[str, Option(
        str,
        "The encoder's speed, from ultrafast to veryslow. The default is veryfast.",
        metavar="SPEED",
    )]
    pixel_format: Annotated[str, Option(
        values.text,
        "The output's pixel format, such as yuv420p. By default a 10-bit source stays 10-bit.",
        metavar="NAME",
    )]
    roll_over: Annotated[float, Option(
        between(0.001, 10**5),
        "When recording a live source, start a new file after this many minutes.",
        metavar="MINUTES",
    )]
    location: Annotated[bool, Option(
        boolean, "Remove all GPS tracks and position tags.", default=True, flag="--no-location",
    )]
    colmap: Annotated[bool, Option(
        boolean, "Write a folder of overlapping views, masks and a rig for COLMAP.", default=False,
    )]


class TimeKeywords(TypedDict, total=False):
    """Which of the source's frames are converted."""

    start: Annotated[float | str, Option(
        values.seconds,
        "Begin at this time of the source, in seconds or as HH:MM:SS.",
        metavar="TIME", is_common=True,
    )]
    duration: Annotated[float | str, Option(
        values.positive_seconds,
        "Convert only this much of the source.",
        metavar="TIME", is_common=True,
    )]
    join: Annotated[bool, Option(
        boolean, "Join the files of one recording into one output.", default=False,
    )]
    fps: Annotated[float | str, Option(
        values.frame_rate,
        "The output's frame rate. For numbered stills, the sharpest frame near each time is taken.",
        metavar="N",
    )]
    every: Annotated[float, Option(
        between(0.01, 10**6),
        "Write a still each time the GPS track has moved this far.",
        metavar="METRES",
    )]
# fmt: on


class PictureOptions(SourceKeywords, ViewKeywords, MotionKeywords, total=False):
    """The keywords of `Dewarper`. They are named like the flags, but `layout` is `--from`.

    Angles are in degrees, and lengths are in pixels. A lens option takes one value for all lenses,
    or a list with one value for each lens, the front lens first.
    """


class ConvertOptions(PictureOptions, InputKeywords, EncodingKeywords, TimeKeywords, total=False):
    """The keywords of `convert`."""

    overwrite: Annotated[bool, Option(boolean, "Replace an existing output.", default=False)]


def options_of(keywords: type) -> dict[str, Option]:
    """Return the rows of one of the classes above, by name."""
    hints = get_type_hints(keywords, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


def flag_of(name: str) -> str:
    """Return the flag by which messages name an option."""
    return "--from" if name == "layout" else "--" + name.replace("_", "-")


OPTIONS = options_of(ConvertOptions)
DEFAULTS = {name: option.default for name, option in OPTIONS.items()}
VIEW_OPTIONS = [
    name for name, option in OPTIONS.items() if (option.profile_key or "").startswith("view.")
]
