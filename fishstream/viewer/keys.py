"""The keys by task, as the help of the window and of the page lists them."""

Rows = tuple[tuple[str, str], ...]

KEYS: dict[str, Rows] = {
    "Field of view": (
        ("+  -  wheel", "view FOV"),
        ("]  [", "lens FOV"),
    ),
    "Look": (
        ("drag  arrows  WASD", "pan and tilt"),
        ("Z  X", "roll"),
        ("U", "look around, or the output"),
        ("F11", "full screen"),
    ),
    "Output": (
        ("V", "next projection"),
        ("G", "next grid"),
        ("1-9  click", "which tile to steer"),
        ("double click", "enlarge a tile"),
        ("M", "next mount"),
        ("0", "reset"),
    ),
    "Lens": (
        ("O", "source and circle"),
        ("I  J  K  L", "circle centre"),
        (".  ,", "circle radius"),
        ("B", "which lens to tune"),
        ("F", "fit the lenses again"),
    ),
    "Play": (
        ("Space  N", "pause, next frame"),
        ("T  Y  Home", "back, forward, start"),
    ),
    "Motion": (
        (";", "stabilise"),
        ("/", "level the horizon"),
    ),
    "Reframe": (
        ("E  Backspace", "mark, remove a keyframe"),
        ("PgUp  PgDn", "previous, next keyframe"),
    ),
    "Save": (
        ("Enter", "save the profile"),
        ("P", "snapshot"),
        ("R", "record"),
    ),
}
WINDOW_KEYS: dict[str, Rows] = KEYS | {
    "Reframe": (*KEYS["Reframe"], ("<  >", "in point, out point"), ("C", "convert from in to out")),
    "Window": (("H", "help"), ("Q  Esc", "quit")),
}
