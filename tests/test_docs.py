"""The README and the manual: their commands run, and their links and paths lead somewhere.

Each page starts in a copy of `demo_files`. A command that needs a camera, a window or a server
only has its flags checked, as has one that ends in a comment such as `# needs a GPS track`.
"""

import re
import runpy
import shlex
import shutil
from itertools import islice, takewhile
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, boards, ffmpeg, write

from fishstream.demo import DemoSource
from fishstream.geometry.camera import Camera, default_lenses

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
FOR_DEVELOPERS = [DOCS / "architecture.md", DOCS / "contributing.md"]
FOR_USERS = [page for page in PAGES if page not in FOR_DEVELOPERS]
MANUAL = runpy.run_path(str(ROOT / "scripts" / "manual.py"))
PARSERS = MANUAL["parsers"]()
INTERACTIVE = ("preview", "serve", "cameras")
NOT_A_FILE = re.compile(r"\d+|-|/dev/.*|\w+://.*")
SIDE = 160
FRAMES = 6


def each_of(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def blocks(page, languages):
    """The language and text of fenced blocks, in order."""
    pattern = rf"^```({languages})\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def room(layout, size, mount="wall"):
    camera = Camera(layout, default_lenses(layout, size), mount=mount)
    return [frame.planes[0] for frame in islice(DemoSource(camera, size).frames(), FRAMES)]


@pytest.fixture(scope="module")
def demo_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    both = np.array(room("dual-fisheye", (2 * SIDE, SIDE)))
    back, front = np.split(both, 2, axis=2)
    videos = {"clip": both, "front": front, "back": back, "twin": np.tile(front, (1, 1, 2, 1))}
    for name, frames in videos.items():
        frames.tofile(raw := folder / "frames.bgr")
        form = ["-pixel_format", "bgr24", "-video_size", f"{frames.shape[2]}x{SIDE}", "-r", 15]
        ffmpeg("-f", "rawvideo", *form, "-i", raw, "-pix_fmt", "yuv420p", folder / f"{name}.mp4")
    write(folder / "frame.png", both[0])
    write(folder / "lens.jpg", front[0])
    write(folder / "shop.jpg", room("fisheye", (SIDE, SIDE), "ceiling")[0])
    (folder / "night").mkdir()
    for number in 1, 2, 4:
        shutil.copy(folder / "lens.jpg", folder / "night" / f"{number:04}.jpg")
    for part in "part1.mp4", "part2.mp4":
        shutil.copy(folder / "clip.mp4", folder / part)
    (folder / "card").mkdir()
    shutil.copy(folder / "clip.mp4", folder / "card")
    (folder / "shots").mkdir()
    for index, picture in enumerate(boards.board_pictures(boards.varied_poses()[::3])):
        write(folder / "shots" / f"{index}.png", picture)
    return folder


def arguments_in(line):
    """What follows `fishstream` in a line of shell, or None."""
    words = shlex.split(line, comments=True)
    if "fishstream" not in words:
        return None
    after = words[words.index("fishstream") + 1 :]
    return list(takewhile(lambda word: word not in ("|", "<", ">"), after))


def parsed(arguments):
    """The program's own reading of a command, which refuses an unknown or incomplete flag."""
    name, *rest = arguments
    return PARSERS[name].make_context(name, rest).params


def runs_on_files(name, given):
    ends = [*(given.get("inputs") or []), given.get("source"), given.get("scheduler")]
    outputs = given.get("output")
    ends += outputs if isinstance(outputs, list | tuple) else [outputs]
    opens_window = name in INTERACTIVE or (name == "demo" and not outputs)
    return not opens_window and not any(NOT_A_FILE.fullmatch(str(end)) for end in ends)


def follow(line, page, cli):
    """Does what a reader who types this line would."""
    arguments = arguments_in(line)
    if arguments is None:
        if line.startswith("ffmpeg ") and "://" not in line:
            ffmpeg(*shlex.split(line, comments=True)[1:])
        return
    given = parsed(arguments)
    if saved := given.get("save_profile"):  # Enter would write it; the page's example stands in
        examples = [text for _, text in blocks(page, "toml")] or ["version = 1"]
        Path(saved).write_text(examples[0], encoding="utf-8")
    if runs_on_files(arguments[0], given) and "# needs " not in line:
        printed = cli(*arguments).out
        if redirected := re.search(r" > (\S+)", line):
            Path(redirected[1]).write_text(printed, encoding="utf-8")


@each_of([page for page in FOR_USERS if blocks(page, "sh|python|toml")])
def test_the_examples_work(page, cli, demo_files, tmp_path):
    shutil.copytree(demo_files, tmp_path, dirs_exist_ok=True)
    for language, text in blocks(page, "sh|python|toml"):
        if language == "python":
            exec(text, {})
        elif language == "toml":
            Path("example.toml").write_text(text, encoding="utf-8")
            cli("info", "lens.jpg", "--no-fit", "--profile", "example.toml")
        else:
            for line in text.replace("\\\n", "").splitlines():
                follow(line, page, cli)


@each_of(FOR_USERS)
def test_flags_in_prose_and_in_other_programs_settings_exist(page):
    text = page.read_text(encoding="utf-8")
    for line in re.findall(r"exec:(fishstream .*)", text):
        parsed(arguments_in(line))
    flags = [flag for parser in PARSERS.values() for flag in parser.params]
    known = {name for flag in flags for name in (*flag.opts, *flag.secondary_opts)}
    of_others = {"--help", "--nthreads", "--nworkers"}
    spans = re.findall(r"`((?:fishstream |-)[^`\n]*)`", text)
    assert set(re.findall(r"--[a-z][a-z-]*", " ".join(spans))) - known - of_others == set()


@each_of(PAGES)
def test_links_work_without_the_site(page):
    targets = re.findall(r"\]\((?!\w+:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@each_of(PAGES)
def test_named_paths_exist(page):
    spans = " ".join(re.findall(r"`([^`\n]+)`", page.read_text(encoding="utf-8"))).split()
    of_the_project = r"(fishstream|tests|scripts|docs|\.ci|\.github)/[\w./-]*"
    if page.name == "architecture.md":
        of_the_project = r"[\w./-]*(/[\w.-]*|\.py|\.toml)"
    paths = [span for span in spans if re.fullmatch(of_the_project, span)]
    folders = ROOT, ROOT / "fishstream"
    assert [path for path in paths if not any((each / path).exists() for each in folders)] == []


def test_the_manual_lists_the_flags_of_the_help(cli):
    page = (DOCS / "reference" / "commands.md").read_text(encoding="utf-8")
    assert page == MANUAL["flags_page"](), "run scripts/manual.py"
    rows = re.findall(r"^\| `(-.*?)` \|.*\| (.*) \|$", page, re.M)
    listed = " ".join(flag for flag, commands in rows if "convert" in commands.split(", "))
    in_help = set(re.findall(r"--[a-z][a-z-]*", cli("convert", "--help").out)) - {"--help"}
    assert len(in_help) > 40
    assert in_help <= set(re.findall(r"--[a-z][a-z-]*", listed))
