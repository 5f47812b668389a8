"""The text of `--help`: examples, then the common flags, then the others under headings.

Typer's own layout shows Python types, such as `<list[str]>`, which mean nothing to a user.
"""

import inspect
import shutil
import textwrap
from typing import Any

from typer.core import TyperCommand, TyperGroup

from fishstream.options.table import OPTIONS

Row = tuple[str, str]  # a flag with its value, and what it means

COMMON_HEADING = "Common options"
MAX_WIDTH = 100
MIN_WIDTH = 60
FLAG_COLUMN = 28  # a longer flag stands on a line of its own


class HelpCommand(TyperCommand):
    def format_help(self, context: Any, formatter: Any) -> None:
        arguments = [each for each in self.params if each.param_type_name == "argument"]
        words = [each.metavar if each.required else f"[{each.metavar}]" for each in arguments]
        usage = " ".join(map(str, [context.command_path, *words, "[OPTIONS]"]))
        sections = {"Arguments": [_row(each) for each in arguments]}
        sections |= flag_sections(self.get_params(context))
        formatter.write(_page(usage, self.help, sections))


class HelpGroup(TyperGroup):
    def format_help(self, context: Any, formatter: Any) -> None:
        commands = [(name, summary_of(command)) for name, command in self.commands.items()]
        options = flag_sections(self.get_params(context))[COMMON_HEADING]
        usage = f"{context.command_path} COMMAND [OPTIONS]"
        formatter.write(_page(usage, self.help, {"Commands": commands, "Options": options}))


def summary_of(command: Any) -> str:
    """Return the first line of a command's docstring."""
    return str(command.help).partition("\n")[0]


def flag_sections(parameters: list[Any]) -> dict[str, list[Row]]:
    """Return the rows of a command's flags by heading. A command's own headings come last."""
    sections: dict[str, list[Row]] = {COMMON_HEADING: []}
    ordered = sorted(parameters, key=lambda each: (not each.required, each.name not in OPTIONS))
    for parameter in ordered:
        if parameter.param_type_name == "option":
            heading = parameter.rich_help_panel or COMMON_HEADING
            sections.setdefault(heading, []).append(_row(parameter))
    return sections


def _row(parameter: Any) -> Row:
    if parameter.param_type_name == "argument":
        return parameter.metavar, parameter.help
    spellings = ", ".join(sorted(parameter.opts, key=_is_long) + parameter.secondary_opts)
    return f"{spellings} {parameter.metavar or ''}".rstrip(), parameter.help


def _is_long(spelling: str) -> bool:
    return spelling.startswith("--")


def _page(usage: str, description: str | None, sections: dict[str, list[Row]]) -> str:
    width = max(min(shutil.get_terminal_size().columns, MAX_WIDTH), MIN_WIDTH)
    lines = [f"Usage: {usage}", "", inspect.cleandoc(description or "")]
    for heading, rows in sections.items():
        if rows:
            lines += ["", f"{heading}:"]
            column = min(max(len(name) for name, _ in rows), FLAG_COLUMN)
            for name, meaning in rows:
                lines += _wrapped_row(name, meaning, column, width)
    return "\n".join(lines)


def _wrapped_row(name: str, meaning: str, column: int, width: int) -> list[str]:
    indent = " " * (column + 4)
    parts = textwrap.wrap(meaning, width - len(indent), break_on_hyphens=False)
    lines = [indent + part for part in parts]
    if len(name) > column:
        return [f"  {name}", *lines]
    return [f"  {name:{column}}  {lines[0].lstrip()}", *lines[1:]]
