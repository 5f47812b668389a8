"""What is posted to /control: a JSON object of commands, checked as a whole and then obeyed."""

import json
from collections.abc import Callable
from typing import Any

from fishstream.errors import UsageError
from fishstream.geometry.space import Pair
from fishstream.viewer.session import Session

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


def _pair(value: Any) -> Pair:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("two numbers")
    return _number(value[0]), _number(value[1])


def _steer(session: Session, name: str) -> None:
    names = [view.name for view in session.controls.settings.views]
    if name not in names:
        raise UsageError("no view has that name")
    session.controls.steered = names.index(name)


# How each is read, and what it does. Those of one request are obeyed in this order.
COMMANDS: dict[str, tuple[Callable[[Any], Any], Callable[[Session, Any], None]]] = {
    "view": (_text, _steer),
    "pick": (_pair, lambda session, place: session.controls.pick(*place)),
    "aim": (_pair, lambda session, place: session.controls.aim(*place)),
    "drag": (_pair, lambda session, moved: session.controls.drag(*moved)),
    "zoom": (_number, lambda session, steps: session.controls.zoom(steps)),
    "seek": (_number, Session.seek),
    "key": (_text, lambda session, key: session.press(key.lower())),
}


def obey(session: Session, body: bytes) -> None:
    try:
        asked = json.loads(body)
    except (ValueError, RecursionError):
        raise UsageError("the body is not JSON") from None
    if not isinstance(asked, dict) or not asked.keys() <= COMMANDS.keys():
        raise UsageError(f"the body must be an object with some of: {', '.join(COMMANDS)}")
    steps = []
    for name, (read, act) in COMMANDS.items():
        try:
            steps += [(act, read(asked[name]))] if name in asked else []
        except ValueError as error:
            raise UsageError(f"{name} takes {error}") from None
    with session.steering():
        for act, value in steps:
            act(session, value)
