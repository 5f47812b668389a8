"""What /control and the page send: a JSON object of commands, obeyed wholly or not at all."""

import json
from collections.abc import Callable
from typing import Any

from fishstream.errors import UsageError
from fishstream.geometry.space import Pair
from fishstream.viewer.controls import Controls
from fishstream.viewer.session import Session
from fishstream.viewer.viewport import Viewport

Command = tuple[Callable[[Any], Any], Callable[[Viewport, Any], object]]

LARGEST_NUMBER = 10**7


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("a string")
    return value


def _number(value: Any) -> float:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (is_number and abs(value) <= LARGEST_NUMBER):  # which NaN fails too
        raise ValueError(f"a number of at most {LARGEST_NUMBER} either way")
    return float(value)


def pair(value: Any) -> Pair:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("two numbers")
    return _number(value[0]), _number(value[1])


def _switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def _factor(value: Any) -> float:
    if _number(value) < 1 / LARGEST_NUMBER:
        raise ValueError("a number above 0")
    return float(value)


def _steer(viewport: Viewport, name: str) -> None:
    viewport.require_steering()
    names = [view.name for view in viewport.session.controls.settings.views]
    if name not in names:
        raise UsageError("no view has that name")
    viewport.steer(names.index(name))


def _on_view(act: Callable[[Controls, Any], None]) -> Callable[[Viewport, Any], None]:
    def on_view(viewport: Viewport, value: Any) -> None:
        with viewport.steering() as controls:
            act(controls, value)

    return on_view


def _on_session(act: Callable[[Session, Any], None]) -> Callable[[Viewport, Any], None]:
    def on_session(viewport: Viewport, value: Any) -> None:
        viewport.require_steering()
        act(viewport.session, value)

    return on_session


def _angle(name: str) -> Command:
    return _number, _on_view(lambda controls, degrees: controls.set_angle(name, degrees))


# How each is read, and what it does. Those of one request are obeyed in this order, in which all
# that can be refused come before any that reach beyond the controls.
COMMANDS: dict[str, Command] = {
    "view": (_text, _steer),
    "pick": (pair, Viewport.pick),
    "projection": (_text, Viewport.project),
    "aim": (pair, _on_view(lambda controls, place: controls.aim(*place))),
    **{name: _angle(name) for name in ("yaw", "pitch", "roll", "fov")},
    "drag": (pair, Viewport.drag),
    "zoom": (_number, _on_view(Controls.zoom)),
    "magnify": (_factor, _on_view(Controls.magnify)),
    "seek": (_number, _on_session(Session.seek)),
    "pause": (_switch, _on_session(Session.pause)),
    "key": (_text, lambda viewport, key: viewport.press(key.lower())),
}


def obey(viewport: Viewport, body: bytes | str, commands: dict[str, Command] = COMMANDS) -> None:
    try:
        asked = json.loads(body)
    except (ValueError, RecursionError):
        raise UsageError("the body is not JSON") from None
    if not isinstance(asked, dict) or not asked.keys() <= commands.keys():
        raise UsageError(f"the body must be an object with some of: {', '.join(commands)}")
    steps = []
    for name, (read, act) in commands.items():
        try:
            steps += [(act, read(asked[name]))] if name in asked else []
        except ValueError as error:
            raise UsageError(f"{name} takes {error}") from None
    with viewport.session.steering() as controls:
        before = controls.settings, controls.steered, controls.is_off_path
        try:
            for act, value in steps:
                act(viewport, value)
        except UsageError:
            controls.settings, controls.steered, controls.is_off_path = before
            raise
