"""The flags that several commands share. The library checks their text, by its own rules."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, NamedTuple

import typer

Options = dict[str, Any]
Command = Callable[..., None]


class Flag(NamedTuple):
    name: str  # the library's keyword
    value: str | None  # shown in the help; None for a switch
    help: str
    spelling: str = ""  # where it does not follow from the name
    per_lens: bool = False  # may be given twice: front, then back


class Group(NamedTuple):
    title: str
    flags: list[Flag]


LAYOUTS = "auto, fisheye, dual-fisheye, stereo-fisheye, equirect, half-equirect, cubemap, eac"
PROJECTIONS = (
    "perspective, equirect, panorama, half-equirect, cubemap, eac, stereographic, little-planet,"
    " fisheye, dual-fisheye, cylindrical, panini, mercator, double-panorama, quad"
)

SOURCE = Group(
    "Source (give a lens flag twice for front, then back)",
    [
        Flag("layout", "LAYOUT", f"{LAYOUTS} or perspective.", "--from"),
        Flag("back", "FILE", "The back lens, where each lens has its own file."),
        Flag("profile", "NAME_OR_FILE", "A built-in profile, a profile file or a calibration."),
        Flag("camera", "NAME", "Which camera of a calibration file, or two: cam0,cam1."),
        Flag("lens", "MODEL", "equidistant, equisolid, stereographic or orthographic.", "", True),
        Flag("lens_fov", "DEG", "The full angle across the image circle.", "", True),
        Flag("center", "X,Y", "The circle's centre, in pixels.", "", True),
        Flag("radius", "PX", "The circle's radius, or X,Y for an ellipse.", "", True),
        Flag("lens_rotation", "Y,P,R", "Yaw, pitch and roll of the lens in the camera.", "", True),
        Flag("mount", "MOUNT", "wall, ceiling, floor, or auto to tell from the picture."),
        Flag("mirror", None, "Flip the source from left to right, as for a rear camera."),
        Flag("stacked", None, "Two circles lie one above the other, the first on top."),
        Flag(
            "swap_lenses",
            None,
            "Exchange front and back, or the eyes.",
            "--swap-lenses --swap-eyes",
        ),
        Flag("stereo", "PACKING", "How two eyes share the frame: top-bottom, side-by-side, none."),
        Flag("eye", "EYE", "left, right or both. A panorama gives its left, two fisheyes both."),
        Flag("fit", None, "Estimate nothing from the picture.", "--no-fit"),
    ],
)
VIEW = Group(
    "View",
    [
        Flag("to", "PROJECTION", f"{PROJECTIONS}."),
        Flag("size", "WxH", "The output's size. The default keeps the source's detail."),
        Flag("fov", "DEG", "The horizontal angle; fit shows no black, all leaves nothing out."),
        Flag("yaw", "DEG", "Positive looks right."),
        Flag("pitch", "DEG", "Positive looks up."),
        Flag("roll", "DEG", "Positive tips the camera clockwise."),
        Flag(
            "faces",
            "LAYOUT",
            "Of a cubemap: 3x2, strip, cross, upright-strip, upright-cross or files.",
        ),
        Flag(
            "interp",
            "METHOD",
            "auto (the default), nearest, linear, cubic or lanczos. auto takes cubic for stills"
            " and for flat views that enlarge a video file, and linear otherwise.",
        ),
        Flag("seam", "MODE", "blend (the default), cut, or one lens alone: front, back."),
        Flag(
            "parallax",
            None,
            "Bend both lenses so that near objects meet at the seam. On where a file is fitted.",
            "--parallax/--no-parallax",
        ),
        Flag("match_exposure", None, "Leave the lenses' brightness alone.", "--no-match-exposure"),
        Flag("sampler", "NAME", "auto, opencv or numba."),
    ],
)
MOTION = Group(
    "Motion",
    [
        Flag("stabilize", None, "Remove shake, and follow where the camera heads."),
        Flag("smoothness", "SECONDS", "How long the view takes to follow; the default is 1."),
        Flag("lock_direction", None, "Remove shake, and hold the first frame's heading."),
        Flag("level", None, "Put the horizon level, in stills too."),
        Flag("motion", "SOURCE", "auto, camera (its gyro and gravity) or picture."),
    ],
)
CAPTURE = Group(
    "Cameras and streams",
    [
        Flag("capture_size", "WxH", "The size to ask a camera for."),
        Flag("capture_rate", "FPS", "The frame rate to ask a camera for."),
        Flag("capture_format", "FOURCC", "The pixel format to ask for, such as MJPG or YUYV."),
        Flag("transport", "NAME", "Of RTSP: tcp (the default) or udp."),
        Flag("timeout", "SECONDS", "How long to wait for a stream; the default is 10."),
        Flag("verify_tls", None, "Refuse a server whose certificate cannot be verified."),
        Flag("hwaccel", "DEVICE", "Decode video on a graphics chip: auto, cuda, videotoolbox..."),
    ],
)
ENCODING = Group(
    "Encoding",
    [
        Flag("codec", "NAME", "h264, hevc, vp9, av1, prores, ffv1, or any encoder of PyAV."),
        Flag("crf", "N", "Quality: lower is better and larger."),
        Flag("bitrate", "RATE", "Of the video, such as 4M or 800k. With --crf it is a limit."),
        Flag("preset", "SPEED", "From ultrafast to veryslow; the default is veryfast."),
        Flag("pixel_format", "NAME", "Such as yuv420p. The default keeps 10 bits."),
        Flag("roll_over", "MINUTES", "Recording a live source: start a new file this often."),
        Flag("location", None, "Strip every position: GPS tracks and tags.", "--no-location"),
        Flag("colmap", None, "Write a folder of overlapping views, masks and a rig for COLMAP."),
    ],
)
SPAN = Group(
    "Time",
    [
        Flag("start", "TIME", "Where to begin: seconds, or HH:MM:SS."),
        Flag("duration", "TIME", "How much to convert."),
        Flag("join", None, "Make one output of the files of one take."),
        Flag(
            "fps", "N", "The output's frame rate. Each still is the sharpest frame near its time."
        ),
        Flag("every", "METRES", "Write a still each time the GPS track has moved this far."),
    ],
)

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def _spellings(flag: Flag) -> list[str]:
    return flag.spelling.split() or ["--" + flag.name.replace("_", "-")]


def _parameter(flag: Flag, title: str) -> inspect.Parameter:
    option = typer.Option(
        *_spellings(flag),
        help=flag.help,
        metavar=flag.value,
        rich_help_panel=title,
        show_default=False,
    )
    text = list[str] | None if flag.per_lens else str | None
    kind = bool | None if flag.value is None else text
    return inspect.Parameter(
        flag.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind, option],
    )


def with_flags(*groups: Group) -> Callable[[Command], Command]:
    """Add groups of flags to a command. It gets those that were given in its `options` argument."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**arguments: Any) -> None:
            options = {}
            for flag in (flag for group in groups for flag in group.flags):
                value = arguments.pop(flag.name)
                if value is True and flag.spelling.startswith("--no-"):
                    options[flag.name] = False
                elif value not in (None, []):
                    options[flag.name] = value
            command(options=options, **arguments)

        own = inspect.signature(command).parameters.values()
        kept = [parameter for parameter in own if parameter.name != "options"]
        added = [_parameter(flag, group.title) for group in groups for flag in group.flags]
        run.__signature__ = inspect.Signature([*kept, *added])  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in (*kept, *added)}
        return run

    return decorate


def as_arguments(options: Options) -> list[str]:
    """The flags that give these options."""
    groups = SOURCE, VIEW, MOTION, CAPTURE, ENCODING, SPAN
    flags = {flag.name: flag for group in groups for flag in group.flags}
    arguments = []
    for name, given in options.items():
        spelling = _spellings(flags[name])[0]
        for value in given if isinstance(given, list) else [given]:
            if flags[name].value is None:
                arguments.append(spelling.split("/")[0 if value else -1])
            else:
                arguments += [spelling, str(value)]
    return arguments
