"""Draw the pictures in docs/images from generated scenes.

    .venv/bin/python scripts/pictures.py              # all pictures
    .venv/bin/python scripts/pictures.py seams serve  # only those that are named

The two screenshots need the programs that the tests of the window and of the web page need.
"""

import io
import json
import math
import subprocess
import sys
import tempfile
from contextlib import chdir
from dataclasses import replace
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from fishstream import Dewarper
from fishstream.config import ConvertConfig
from fishstream.demo import FISHEYE, RATE, ROOM_HEIGHT, ROOM_WIDTH, SECONDS, DemoSource
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.jobs.convert import convert_source

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from support import FISHSTREAM, boards, programs, rigs, screen, wait_for, worlds  # noqa: E402

IMAGES = ROOT / "docs" / "images"
PROJECTION_QUALITY = [cv2.IMWRITE_JPEG_QUALITY, 86]
MAX_FIGURE_BYTES = 60_000
JPEG_QUALITIES = range(88, 40, -4)
GAP = 8
FONT = ImageFont.load_default(15)
CAPTION_HEIGHT = 26
ARROW_WIDTH = 36
INK = "#24292f"
# Camera positions in the demo room, in metres from its centre: right, down and forward
ROOM_POSITION = np.array([0, 0, -0.25])
CEILING_POSITION = np.array([0, 0.1 - ROOM_HEIGHT / 2, 0])
NEAR_WALL_POSITION = np.array([0.9 - ROOM_WIDTH / 2, -0.3, 0])
LENS_OFFSET = np.array([0, 0, 0.02])  # from the middle of a camera to its front lens
EYE_OFFSET = np.array([0.03, 0, 0])  # from the middle of a stereo camera to its right lens
FRONT_LENS_GAIN = 0.84  # keeps white below clipping
BACK_LENS_GAINS = (0.72, 0.68, 0.65)  # blue, green and red
# The animation in the README
HEIGHT = 243
FRAME_STEP = 3
PAN = 24  # degrees to each side
WEBP_QUALITY = 42
# The animation in the guide to stabilization
STEADY_VIEW = {"fit": False, "size": (240, 136), "fov": 80, "duration": 2}
STEADY_STEP = 2
# The options of each picture on the projections page
VIEWS = {
    "perspective": {"size": (480, 270)},
    "equirect": {"size": (480, 240)},
    "panorama": {"size": (480, 120)},
    "half-equirect": {"size": (270, 270)},
    "cubemap": {"size": (408, 272)},
    "eac": {"size": (408, 272)},
    "stereographic": {"size": (270, 270)},
    "little-planet": {"size": (270, 270)},
    "fisheye": {"size": (270, 270)},
    "dual-fisheye": {"size": (480, 240)},
    "cylindrical": {"size": (480, 240)},
    "panini": {"size": (480, 270)},
    "mercator": {"size": (480, 240)},
    "double-panorama": {"size": (480, 240)},
    "quad": {"size": (480, 270)},
}


def run(command: str) -> str:
    """Run a fishstream command in the current folder, and return its standard output."""
    arguments = [*FISHSTREAM, *command.split()]
    return subprocess.run(arguments, check=True, stdout=subprocess.PIPE, text=True).stdout


def room(
    layout: str, size: tuple[int, int], mount: str = "wall", position: np.ndarray = ROOM_POSITION
) -> np.ndarray:
    """Render the demo room through ideal lenses, in BGR."""
    camera = Camera(layout, default_lenses(layout, size), mount=mount)
    return DemoSource(camera, size).picture(position, np.eye(3))


def room_from_ceiling(side: int) -> np.ndarray:
    """Render the demo room through one lens that hangs from the ceiling."""
    return room("fisheye", (side, side), "ceiling", CEILING_POSITION)


def room_panorama(width: int) -> np.ndarray:
    """Render the demo room as an equirectangular image."""
    size = width, width // 2
    return Dewarper(layout="dual-fisheye", fit=False, size=size)(room("dual-fisheye", size))


def panel(path: str | Path, caption: str, height: int) -> Image.Image:
    """Scale an image file to this height, and write the caption below it."""
    image = Image.open(path).convert("RGB")
    width = round(image.width * height / image.height)
    total_width = max(width, math.ceil(FONT.getlength(caption)))
    result = Image.new("RGB", (total_width, height + CAPTION_HEIGHT), "white")
    scaled = image.resize((width, height), Image.Resampling.LANCZOS)
    result.paste(scaled, ((total_width - width) // 2, 0))
    middle = total_width / 2, height + CAPTION_HEIGHT / 2
    ImageDraw.Draw(result).text(middle, caption, INK, FONT, anchor="mm")
    return result


def arrow() -> Image.Image:
    """Draw an arrow that points right, with the same room below it as a caption takes."""
    image = Image.new("RGB", (ARROW_WIDTH, ARROW_WIDTH + CAPTION_HEIGHT), "white")
    outline = [(2, 14), (20, 14), (20, 6), (34, 18), (20, 30), (20, 22), (2, 22)]
    ImageDraw.Draw(image).polygon(outline, INK)
    return image


def row(*images: Image.Image) -> Image.Image:
    """Place the images side by side, centred vertically."""
    width = sum(image.width + GAP for image in images) - GAP
    height = max(image.height for image in images)
    result = Image.new("RGB", (width, height), "white")
    left = 0
    for image in images:
        result.paste(image, (left, (height - image.height) // 2))
        left += image.width + GAP
    return result


def column(*images: Image.Image) -> Image.Image:
    """Place the images one below the other, centred horizontally."""
    transposed = [image.transpose(Image.Transpose.TRANSPOSE) for image in images]
    return row(*transposed).transpose(Image.Transpose.TRANSPOSE)


def save(name: str, figure: Image.Image) -> None:
    """Save a figure at the highest JPEG quality that stays within MAX_FIGURE_BYTES."""
    for quality in JPEG_QUALITIES:
        encoded = io.BytesIO()
        figure.save(encoded, "JPEG", quality=quality, optimize=True, progressive=True)
        if encoded.tell() <= MAX_FIGURE_BYTES:
            break
    (IMAGES / f"{name}.jpg").write_bytes(encoded.getvalue())


def before_and_after(fisheye: np.ndarray, yaw: float) -> Image.Image:
    """Place a fisheye frame beside its perspective view."""
    before = cv2.resize(fisheye, (HEIGHT, HEIGHT), interpolation=cv2.INTER_AREA)
    lens = {"layout": "fisheye", "lens_fov": FISHEYE.lenses[0].fov}
    after = Dewarper(**lens, fov=105, yaw=yaw, size=(HEIGHT * 16 // 9, HEIGHT))(fisheye)
    gap = np.zeros((HEIGHT, GAP, 3), np.uint8)
    return Image.fromarray(cv2.cvtColor(np.hstack([before, gap, after]), cv2.COLOR_BGR2RGB))


def draw_demo() -> None:
    """Animate one lap of the room: the fisheye image beside a view that pans."""
    first, *rest = (
        before_and_after(frame.planes[0], PAN * math.cos(math.tau * frame.time / SECONDS))
        for frame in islice(DemoSource().frames(), 0, None, FRAME_STEP)
    )
    first.save(
        IMAGES / "demo.webp",
        save_all=True,
        append_images=rest,
        duration=round(1000 * FRAME_STEP / RATE),
        quality=WEBP_QUALITY,
    )


def draw_steady() -> None:
    """Animate a shaking camera, without and with `--stabilize --level`."""

    def film(**options: object) -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            source = DemoSource(size=(720, 720), shake=True)
            convert_source(
                source, Path(folder, "%03d.png"), ConvertConfig.from_options(STEADY_VIEW | options)
            )
            paths = sorted(Path(folder).glob("*.png"))[::STEADY_STEP]
            return np.array([cv2.imread(str(path), cv2.IMREAD_COLOR_RGB) for path in paths])

    before, after = film(), film(stabilize=True, level=True)
    gap = np.zeros_like(before[:, :, :GAP])
    first, *rest = map(Image.fromarray, np.concatenate([before, gap, after], axis=2))
    first.save(
        IMAGES / "steady.webp",
        save_all=True,
        append_images=rest,
        duration=round(1000 * STEADY_STEP / RATE),
        quality=WEBP_QUALITY,
    )


def draw_projections() -> None:
    """Draw the demo room once in each projection."""
    both = room("dual-fisheye", (3840, 1920))
    for name, options in VIEWS.items():
        picture = Dewarper(layout="dual-fisheye", fit=False, to=name, **options)(both)
        cv2.imwrite(str(IMAGES / f"{name}.jpg"), picture, PROJECTION_QUALITY)


def draw_convert() -> None:
    """Show a dual-fisheye frame and a single fisheye, each beside its conversion."""
    cv2.imwrite("clip.png", room("dual-fisheye", (2048, 1024)))
    run("convert clip.png -o sphere.png")
    before = panel("clip.png", "clip.mp4: two fisheye lenses", 180)
    save("convert", row(before, arrow(), panel("sphere.png", "sphere.mp4: equirectangular", 180)))

    cv2.imwrite("lens.png", next(DemoSource().frames()).planes[0])
    cv2.imwrite("shop.jpg", room_from_ceiling(1024))
    run("convert lens.png --lens-fov 190 --fov 110 -o straight.png")
    run("convert shop.jpg --mount ceiling -o panorama.png")
    wall = panel("lens.png", "lens.jpg", 190), arrow(), panel("straight.png", "straight.jpg", 190)
    shop = panel("shop.jpg", "shop.jpg", 140), arrow(), panel("panorama.png", "panorama.jpg", 140)
    save("convert-one-lens", column(row(*wall), row(*shop)))


def draw_preview() -> None:
    """Take a screenshot of the preview window on a virtual X display."""
    cv2.imwrite("shop.jpg", room_from_ceiling(1440))
    arguments = "preview shop.jpg --mount ceiling --to quad --size 800x450"
    with screen.x_server() as display, screen.window(display, ".", *arguments.split()) as window:
        wait_for(lambda: window.has_size("800x450"))
        cv2.imwrite("window.png", window.picture(800, 450))
        window.quit()
    save("preview", Image.open("window.png"))


def draw_serve() -> None:
    """Take a screenshot of the web page in headless Chromium."""
    cv2.imwrite("shop.jpg", room_from_ceiling(1440))
    arguments = "serve shop.jpg --mount ceiling --to quad --port 0"
    command = [*FISHSTREAM, *arguments.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = server.stdout.readline().strip()
            with programs.chromium() as browser:
                page = browser.new_page(viewport={"width": 1100, "height": 620})
                page.goto(url)
                wait_for(lambda: page.locator("#picture").evaluate("canvas => canvas.width"))
                page.screenshot(path="page.png")
        finally:
            server.terminate()
    save("serve", Image.open("page.png").resize((880, 496), Image.Resampling.LANCZOS))


def draw_time_lapse() -> None:
    """Show three photos from a lens that points up, above the video frames made from them."""
    rig, street = rigs.Rig(lenses=1, side=512, fov=180), worlds.street()
    upward = rigs.Pose(rotation=rigs.turned(pitch=90))
    numbers = 1, 2, 3
    for number in numbers:
        world = replace(street, sky=worlds.sky(seed=number))
        cv2.imwrite(f"{number:04}.png", rig.photograph(world, upward))
    run("convert %04d.png --mount floor --lens-fov 180 -o night.mp4")
    video = cv2.VideoCapture("night.mp4")
    frames = []
    for number in numbers:
        cv2.imwrite("frame.png", video.read()[1])
        photo = panel(f"{number:04}.png", f"{number:04}.jpg", 110)
        frames.append(row(photo, arrow(), panel("frame.png", f"Frame {number} of the video", 110)))
    save("time-lapse", column(*frames))


def draw_reframing() -> None:
    """Show a 360 frame with the outlines of three keyframes, above the view at each of them."""
    keyframes = [(-100, 0, 80), (0, 10, 60), (110, -10, 90)]  # yaw, pitch and FOV
    sphere = room_panorama(2048)
    outlined, views = sphere.copy(), []
    rays = worlds.sphere_rays(sphere.shape[1])
    for number, (yaw, pitch, fov) in enumerate(keyframes, 1):
        view = Dewarper(layout="equirect", yaw=yaw, pitch=pitch, fov=fov, size=(480, 270))
        cv2.imwrite("view.png", view(sphere))
        views.append(panel("view.png", f"Keyframe {number}: yaw {yaw}, FOV {fov}", 130))
        x, y, z = np.moveaxis(rays @ rigs.turned(yaw, pitch), -1, 0)
        half_width = z * math.tan(math.radians(fov / 2))
        inside = (np.abs(x) < half_width) & (np.abs(y) < half_width * 9 / 16)
        contours, _ = cv2.findContours(np.uint8(inside), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)
        cv2.drawContours(outlined, contours, -1, (0, 0, 0), 9, cv2.LINE_AA)
    cv2.imwrite("sphere.png", outlined)
    above = panel("sphere.png", "The 360 video, with the view of each keyframe outlined", 240)
    save("reframing", column(above, row(*views)))


def draw_frames() -> None:
    """Show a ride along a street, beside the pictures that `--fps 2` extracts from it."""
    rig, street = rigs.Rig(side=384), worlds.street()
    rig.film(Path("clip.mp4"), street, rigs.riding, seconds=2, rate=4)
    cv2.imwrite("clip.png", rig.photograph(street))
    run("convert clip.mp4 --fps 2 -o frames/%05d.jpg")
    frames = [panel(path, path.as_posix(), 115) for path in sorted(Path("frames").iterdir())]
    sheet = column(row(*frames[:2]), row(*frames[2:]))
    save("frames", row(panel("clip.png", "clip.mp4", 130), arrow(), sheet))


def draw_colmap() -> None:
    """Show a dual-fisheye frame above the ten views that `--colmap` cuts from it."""
    cv2.imwrite("clip.png", room("dual-fisheye", (2048, 1024)))
    run("convert clip.png --colmap -o scene/")
    rows = [panel("clip.png", "One frame of clip.mp4", 150)]
    for lens in "front", "back":
        folders = sorted(Path("scene/images").glob(f"{lens}*"))
        rows.append(row(*(panel(path / "00001.jpg", path.name, 120) for path in folders)))
    save("colmap", column(*rows))


def draw_calibration() -> None:
    """Show one photo of a chessboard beside the picture that `calibrate --plot` draws."""
    Path("shots").mkdir()
    for index, picture in enumerate(boards.board_pictures(boards.varied_poses())):
        cv2.imwrite(f"shots/{index}.png", picture)
    run("calibrate shots/ --board 8x6 -o lens.toml --plot errors.png")
    photo = panel("shots/3.png", "One of 15 photos in shots/", 220)
    save("calibration", row(photo, arrow(), panel("errors.png", "errors.png", 420)))


def draw_export() -> None:
    """Show a frame, the two exported maps as grey levels, and the result of `cv2.remap`."""
    frame = room("dual-fisheye", (1024, 512))
    cv2.imwrite("frame.png", frame)
    run("export frame.png --to equirect -o maps.npz")
    with np.load("maps.npz") as maps:
        map_x, map_y = maps["map_x"], maps["map_y"]
    cv2.imwrite("x.png", np.uint8(255 * map_x / frame.shape[1]))
    cv2.imwrite("y.png", np.uint8(255 * map_y / frame.shape[0]))
    cv2.imwrite("result.png", cv2.remap(frame, map_x, map_y, cv2.INTER_LINEAR))
    shown = panel("x.png", "map_x", 75), panel("y.png", "map_y", 75)
    before = panel("frame.png", "A source frame", 130)
    after = panel("result.png", "After cv2.remap", 130)
    save("export", row(before, arrow(), column(*shown), arrow(), after))


def draw_seams() -> None:
    """Show a seam on a near wall, without and with the exposure and parallax corrections."""
    side = 1280
    front = room("dual-fisheye", (2 * side, side), position=NEAR_WALL_POSITION + LENS_OFFSET)
    back = room("dual-fisheye", (2 * side, side), position=NEAR_WALL_POSITION - LENS_OFFSET)
    halves = back[:, :side] * BACK_LENS_GAINS, front[:, side:] * FRONT_LENS_GAIN
    cv2.imwrite("frame.png", np.hstack(halves).astype(np.uint8))
    Path("true-lenses.toml").write_text('version = 1\nlayout = "dual-fisheye"\nrefine = false\n')
    view = "--to perspective --yaw -90 --fov 100 --size 760x640"
    convert = f"convert frame.png --profile true-lenses.toml {view}"
    run(f"{convert} --no-match-exposure --no-parallax -o plain.png")
    run(f"{convert} --parallax -o corrected.png")
    plain = panel("plain.png", "Without exposure and parallax correction", 320)
    save("seams", row(plain, panel("corrected.png", "With both corrections", 320)))


def draw_fitting() -> None:
    """Save the picture of `fit --picture` for a camera whose lenses are not aligned."""
    rig = replace(rigs.CONSUMER_CAMERA, side=768, noise=0.0)
    cv2.imwrite("frame.png", rig.photograph(worlds.panorama(room_panorama(2048))))
    run("fit frame.png -o camera.toml --picture proof.png")
    proof = Image.open("proof.png")
    proof.thumbnail((800, 800), Image.Resampling.LANCZOS)
    save("fitting", proof)


def draw_recognition() -> None:
    """Show six layouts, each with the layout and the mount that `info` reports for it."""
    both = room("dual-fisheye", (1536, 768))
    sphere = room_panorama(1536)
    eyes = [room("fisheye", (768, 768), position=side * EYE_OFFSET) for side in (-1, 1)]
    cubes = [Dewarper(layout="equirect", to=name)(sphere) for name in ("cubemap", "eac")]
    frames = [room_from_ceiling(768), both, np.hstack(eyes), sphere, *cubes]
    panels = []
    for frame in frames:
        cv2.imwrite("frame.png", frame)
        found = json.loads(run("info frame.png --json"))
        mount = found["likely_mount"] if found["layout"] == "fisheye" else None
        caption = f"{found['layout']}, {mount}" if mount else found["layout"]
        if not found["layout_is_sure"]:
            caption += " (not sure)"
        panels.append(panel("frame.png", caption, 140))
    save("recognition", column(row(*panels[:3]), row(*panels[3:])))


PICTURES = {
    "demo": draw_demo,
    "steady": draw_steady,
    "projections": draw_projections,
    "convert": draw_convert,
    "preview": draw_preview,
    "serve": draw_serve,
    "time-lapse": draw_time_lapse,
    "reframing": draw_reframing,
    "frames": draw_frames,
    "colmap": draw_colmap,
    "calibration": draw_calibration,
    "export": draw_export,
    "seams": draw_seams,
    "fitting": draw_fitting,
    "recognition": draw_recognition,
}


def main(names: list[str]) -> None:
    """Draw the named pictures, or all of them, each in a temporary working folder."""
    if unknown := set(names) - set(PICTURES):
        sys.exit(f"There is no picture {min(unknown)}. Choose from: {', '.join(PICTURES)}.")
    for name in names or PICTURES:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            PICTURES[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
