"""The server's JSON: the commands that clients send, and the state that they get.

`/control` and the page's WebSocket take the same commands. A message is one object of commands,
and either all of them take effect or none does.
"""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

from fishstream.errors import UsageError
from fishstream.geometry.space import Pair
from fishstream.geometry.view import View
from fishstream.viewer.controls import Controls
from fishstream.viewer.session import RenderState, Session
from fishstream.viewer.viewport import Viewport

MAX_NUMBER = 10**7
VIEW_FIELDS = ("name", "projection", "fov", "yaw", "pitch", "roll")


class ControlCommand(NamedTuple):
    """One key of a message."""

    parse: Callable[[Any], Any]  # checks the JSON value, or raises ValueError with what it expects
    run: Callable[[Viewport, Any], object]


def run_commands(
    viewport: Viewport, body: bytes | str, commands: dict[str, ControlCommand] | None = None
) -> None:
    """Parse a message and run its commands. If one is refused, the controls are restored.

    `commands` is the table of those that are accepted. By default it is `COMMANDS`.
    """
    commands = commands or COMMANDS
    try:
        message = json.loads(body)
    except (ValueError, RecursionError):
        raise UsageError("the body is not JSON") from None
    if not isinstance(message, dict) or not message.keys() <= commands.keys():
        raise UsageError(f"the body must be an object with some of: {', '.join(commands)}")
    steps = []
    for name, command in commands.items():
        if name in message:
            try:
                steps.append((command.run, command.parse(message[name])))
            except ValueError as error:
                raise UsageError(f"{name} must be {error}") from None
    with viewport.session.edit_controls() as controls:
        before = controls.settings, controls.selected_view, controls.overrides_keyframes
        try:
            for run, value in steps:
                run(viewport, value)
        except UsageError:
            controls.settings, controls.selected_view, controls.overrides_keyframes = before
            raise


def parse_pair(value: Any) -> Pair:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("two numbers")
    return _parse_number(value[0]), _parse_number(value[1])


def parse_string(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("a string")
    return value


def _parse_number(value: Any) -> float:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (is_number and abs(value) <= MAX_NUMBER):  # NaN fails this comparison too
        raise ValueError(f"a number from -{MAX_NUMBER} to {MAX_NUMBER}")
    return float(value)


def _parse_factor(value: Any) -> float:
    if _parse_number(value) < 1 / MAX_NUMBER:
        raise ValueError("a number above 0")
    return float(value)


def _parse_boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def _select_view(viewport: Viewport, name: str) -> None:
    viewport.check_can_steer()
    names = [view.name for view in viewport.session.controls.settings.views]
    if name not in names:
        raise UsageError("no view has that name")
    viewport.select_view(names.index(name))


def _on_controls(action: Callable[[Controls, Any], None]) -> Callable[[Viewport, Any], None]:
    """Wrap an action so that it runs on the controls of the view that the viewport shows."""

    def run(viewport: Viewport, value: Any) -> None:
        with viewport.edit_controls() as controls:
            action(controls, value)

    return run


def _on_session(action: Callable[[Session, Any], None]) -> Callable[[Viewport, Any], None]:
    """Wrap an action so that it runs on the shared session, if the viewer may steer."""

    def run(viewport: Viewport, value: Any) -> None:
        viewport.check_can_steer()
        action(viewport.session, value)

    return run


def _angle_command(name: str) -> ControlCommand:
    set_angle = _on_controls(lambda controls, degrees: controls.set_angle(name, degrees))
    return ControlCommand(_parse_number, set_angle)


# The commands of one message run in this order. Only the controls can be restored, so every command
# that can be refused comes before those that change anything else.
COMMANDS: dict[str, ControlCommand] = {
    "view": ControlCommand(parse_string, _select_view),
    "pick": ControlCommand(parse_pair, Viewport.select_view_at),
    "projection": ControlCommand(parse_string, Viewport.set_projection),
    "aim": ControlCommand(parse_pair, _on_controls(lambda controls, xy: controls.look_at(*xy))),
    **{name: _angle_command(name) for name in ("yaw", "pitch", "roll", "fov")},
    "drag": ControlCommand(parse_pair, Viewport.drag),
    "zoom": ControlCommand(_parse_number, _on_controls(Controls.zoom)),
    "magnify": ControlCommand(_parse_factor, _on_controls(Controls.magnify)),
    "seek": ControlCommand(_parse_number, _on_session(Session.seek)),
    "pause": ControlCommand(_parse_boolean, _on_session(Session.pause)),
    "key": ControlCommand(parse_string, lambda viewport, key: viewport.press(key.lower())),
}


def signal_state(session: Session) -> str:
    """Return the `signal` field of `/health` and `/state.json`."""
    if session.playback.problem:
        return "lost"
    return "paused" if session.playback.is_paused else "ok"


def public_state(session: Session) -> dict[str, Any]:
    """Return the documented fields of `/state.json` that describe the session."""
    settings = session.render_state().settings
    return {
        "source": session.title,
        "signal": signal_state(session),
        "paused": session.playback.is_paused,
        "dropped": session.source.dropped,
        "stabilize": settings.stabilization.removes_shake,
        "level": settings.stabilization.level,
        "views": [_view_fields(view) for view in settings.views],
    }


def page_state(viewport: Viewport) -> dict[str, Any]:
    """Return the public state, and all else that `page/display.js` shows for one viewport."""
    session, controls = viewport.session, viewport.session.controls
    with session.lock:
        state, timeline = viewport.render_state(), session.timeline
        settings, enlarged_view = state.settings, viewport.enlarged_view
        playback_status = ["paused on this page"] if viewport.frozen else session.playback.status()
        return public_state(session) | {
            "kind": session.source.info.kind,
            "status": [*session.motion_status, *playback_status],
            "problem": session.playback.problem,
            "notice": session.notice,
            "paused": session.playback.is_paused or viewport.frozen is not None,
            "timeline": timeline and timeline._asdict(),
            "canSteer": viewport.can_steer,
            "isLooking": viewport.is_looking_around,
            "showsSource": viewport.shows_source,
            "view": _view_fields(settings.views[state.selected_view]),
            "steered": controls.selected_view if enlarged_view is None else enlarged_view,
            "tiles": len(settings.views),
            "hasGrid": len(controls.settings.views) > 1 and not viewport.is_looking_around,
            "grid": settings.grid,
            "eyes": 2 if settings.is_stereo else 1,
            "projections": controls.projections,
            "mount": settings.camera.mount,
            "lens": _lens_fields(state, controls.selected_lens_name),
        }


def _view_fields(view: View) -> dict[str, Any]:
    return {name: getattr(view, name) for name in VIEW_FIELDS}


def _lens_fields(state: RenderState, name: str) -> dict[str, Any] | None:
    """Describe the selected lens in pixels, or return None for a layout without lenses."""
    lenses = state.settings.camera.lenses
    if not lenses:
        return None
    lens = lenses[state.selected_lens or 0]
    return {
        "name": name,
        "count": len(lenses),
        "fov": lens.fov,
        "center": lens.center_pixels(state.frame.size),
        "radius": lens.radius_pixels(state.frame.size)[0],
    }
