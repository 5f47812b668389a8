"""The keys, as the help of the window and of the page lists them."""

KEYS = (
    ("+ -  wheel", "view FOV"),
    ("arrows  WASD  drag", "pan and tilt"),
    ("Z X", "roll"),
    ("V", "next view"),
    ("G", "next grid"),
    ("1-9  click", "which view to steer"),
    ("M", "next mount"),
    ("O", "source and circle"),
    ("] [", "lens FOV"),
    ("I J K L", "circle centre"),
    (". ,", "circle radius"),
    ("B", "which lens to tune"),
    ("F", "fit the lenses again"),
    ("Space", "pause"),
    ("N", "next frame"),
    ("T Y  Home", "back, forward, start"),
    ("E  Backspace", "mark, remove a keyframe"),
    ("PgUp PgDn", "previous, next keyframe"),
    ("P", "snapshot"),
    ("R", "record"),
    ("Enter", "save the profile"),
    ("0", "reset"),
    ("H", "help"),
)
WINDOW_KEYS = (*KEYS, ("Q  Esc", "quit"))
