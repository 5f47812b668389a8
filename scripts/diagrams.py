"""Draw the manual's flow diagrams as SVG files in docs/images."""

from html import escape
from itertools import pairwise, product
from pathlib import Path

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
INK = "#24292f"
GAP = 8
# Lengths are in pixels.
BOX_WIDTH, BOX_HEIGHT = 176, 52
COLUMN_STEP, ROW_STEP = 216, 64
SVG_STYLE = (
    f"text{{font:12px sans-serif;fill:{INK};text-anchor:middle}}"
    ".title{font-weight:bold}"
    ".box{fill:#f6f8fa;stroke:#8c959f}"
    ".ours{fill:#ddf4ff;stroke:#0969da}"
    "line{stroke:#57606a;stroke-width:1.5;marker-end:url(#arrow)}"
)
SVG_ARROW = (
    '<marker id="arrow" markerWidth="6" markerHeight="6" refX="6" refY="3" orient="auto">'
    '<path d="M0 0L6 3L0 6z" fill="#57606a"/></marker>'
)
# A diagram is a list of columns. Each box in a column has a title and one line below it.
DIAGRAMS = {
    "architecture": [
        [("Source", "file, camera or stream")],
        [("Time map", "chooses the frames"), ("Options", "resolved to Settings")],
        [("fishstream's Chain", "filters, view, warp")],
        [
            ("Sink", "file or stream"),
            ("Window or page", "a viewport"),
            ("Your program", "Dewarper"),
        ],
    ],
    "batches": [
        [
            ("card/a.insv", "converted in the last run"),
            ("card/b.insv", "new"),
            ("card/c.insp", "new"),
        ],
        [("fishstream convert", "two files at a time")],
        [
            ("converted/a.mp4", "skipped"),
            ("converted/b.mp4", "written"),
            ("converted/c.jpg", "written"),
        ],
    ],
    "cluster": [
        [("fishstream convert", "plans the segments")],
        [("Dask scheduler", "assigns the tasks")],
        [
            (f"Worker {minute + 1}", f"converts {minute}:00 to {minute + 1}:00")
            for minute in range(3)
        ],
        [("fishstream convert", "joins them into long.mp4")],
    ],
    "joining": [
        [("part1.mp4", "0:00 to 30:00"), ("part2.mp4", "0:00 to 12:00")],
        [("fishstream convert", "with --join")],
        [("whole.mp4", "0:00 to 42:00")],
    ],
    "live": [
        [
            ("USB camera", "0, /dev/video2 or a name"),
            ("Network camera", "RTSP, HTTP, RTMP, UDP"),
            ("Standard input", "a pipe from a program"),
        ],
        [("fishstream", "dewarps the newest frame")],
        [
            ("preview", "a window"),
            ("serve", "a web page"),
            ("convert", "a file or a stream"),
        ],
    ],
    "recipes": [
        [("Ceiling camera", "sends RTSP")],
        [("fishstream", "dewarps the stream")],
        [
            ("go2rtc", "reads a pipe"),
            ("Frigate, mediamtx", "receive RTSP"),
            ("Home Assistant", "reads MJPEG over HTTP"),
            ("OBS", "receives UDP"),
        ],
    ],
    "streaming": [
        [("Camera", "USB or network")],
        [("fishstream convert", "dewarps each frame once")],
        [
            ("File", "-o room.mp4"),
            ("Pipe", "-o -"),
            ("Media server", "-o rtsp://..."),
            ("Virtual webcam", "-o /dev/video10"),
        ],
    ],
}


def draw_diagrams() -> None:
    """Write each flow diagram as an SVG file."""
    for name, columns in DIAGRAMS.items():
        (IMAGES / f"{name}.svg").write_text(flow_diagram(columns), encoding="utf-8")


def flow_diagram(columns: list[list[tuple[str, str]]]) -> str:
    """Return the SVG of columns of boxes, with arrows from each box to all in the next column."""
    width = (len(columns) - 1) * COLUMN_STEP + BOX_WIDTH + 2 * GAP
    height = max(map(len, columns)) * ROW_STEP + GAP
    elements, centres = [], []
    for index, boxes in enumerate(columns):
        x = GAP + index * COLUMN_STEP + BOX_WIDTH // 2
        first_y = (height - (len(boxes) - 1) * ROW_STEP) // 2
        centres.append([(x, first_y + place * ROW_STEP) for place in range(len(boxes))])
        for (title, detail), (_, y) in zip(boxes, centres[-1], strict=True):
            style = "ours" if title.startswith("fishstream") else "box"
            elements += [
                f'<rect class="{style}" x="{x - BOX_WIDTH // 2}" y="{y - BOX_HEIGHT // 2}"'
                f' width="{BOX_WIDTH}" height="{BOX_HEIGHT}" rx="6"/>',
                f'<text class="title" x="{x}" y="{y - 4}">{escape(title)}</text>',
                f'<text x="{x}" y="{y + 15}">{escape(detail)}</text>',
            ]
    for starts, ends in pairwise(centres):
        for (x1, y1), (x2, y2) in product(starts, ends):
            spread = (y1 - y2) // 5 if len(starts) > 1 else 0  # keeps the arrowheads apart
            left, right = x1 + BOX_WIDTH // 2, x2 - BOX_WIDTH // 2
            elements.append(f'<line x1="{left}" y1="{y1}" x2="{right}" y2="{y2 + spread}"/>')
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"'
        f' viewBox="0 0 {width} {height}">',
        f"<style>{SVG_STYLE}</style>",
        SVG_ARROW,
        '<rect width="100%" height="100%" fill="white"/>',
        *elements,
        "</svg>\n",
    ]
    return "\n".join(lines)


if __name__ == "__main__":
    draw_diagrams()
