"""Turns rows of the table of options into Typer parameters. Their text is checked later."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Annotated, Any

import typer

from fishstream.options import table
from fishstream.options.table import OPTIONS, Option, flag_of, options_of

Options = dict[str, Any]
Command = Callable[..., None]

SOURCE = options_of(table.SourceKeywords)
VIEW = options_of(table.ViewKeywords)
MOTION = options_of(table.MotionKeywords)
INPUT = options_of(table.InputKeywords)
ENCODING = options_of(table.EncodingKeywords)
TIME = options_of(table.TimeKeywords)
# The headings of `--help`. The common flags of every group stand above them all.
HEADINGS = {
    "Source and lenses (give a lens flag twice for the front lens, then the back)": SOURCE,
    "View": VIEW,
    "Stabilization": MOTION,
    "Opening files, cameras and streams": INPUT,
    "Encoding": ENCODING,
    "Time": TIME,
}

SourceName = Annotated[
    str,
    typer.Argument(metavar="INPUT", help="A video, a still, a camera's number or a stream's URL."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help=OPTIONS["overwrite"].help)]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def with_flags(*groups: Mapping[str, Option]) -> Callable[[Command], Command]:
    """Add groups of flags to a command, whose `options` argument gets those that were given."""
    names = [name for group in groups for name in group]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**arguments: Any) -> None:
            options = {}
            for name in names:
                value = arguments.pop(name)
                if value is True and OPTIONS[name].flag.startswith("--no-"):
                    options[name] = False
                elif value not in (None, []):
                    options[name] = value
            command(options=options, **arguments)

        own = inspect.signature(command).parameters.values()
        parameters = [parameter for parameter in own if parameter.name != "options"]
        parameters += map(_parameter, names)
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


def as_arguments(options: Options) -> list[str]:
    """Return the words of a command line that give these options."""
    arguments = []
    for name, given in options.items():
        spelling = _spellings(name)[0]
        for value in given if isinstance(given, list) else [given]:
            if OPTIONS[name].metavar is None:
                arguments.append(spelling.split("/")[0 if value else -1])
            else:
                arguments += [spelling, str(value)]
    return arguments


def _spellings(name: str) -> list[str]:
    return OPTIONS[name].flag.split() or [flag_of(name)]


def _parameter(name: str) -> inspect.Parameter:
    option = OPTIONS[name]
    heading = next(heading for heading, group in HEADINGS.items() if name in group)
    declaration = typer.Option(
        *_spellings(name),
        help=_help_with_default(option),
        metavar=option.metavar,
        rich_help_panel=None if option.is_common else heading,
    )
    text = list[str] | None if option.is_per_lens else str | None
    kind = bool | None if option.metavar is None else text
    annotation = Annotated[kind, declaration]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _help_with_default(option: Option) -> str:
    if option.default is None or option.metavar is None:
        return option.help
    default = option.default if isinstance(option.default, str) else f"{option.default:g}"
    return f"{option.help} The default is {default}."
