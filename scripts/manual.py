"""MkDocs hooks: the README becomes the home page, and the program lists its own flags."""

import importlib
import pkgutil
from collections import defaultdict
from pathlib import Path

import typer
from mkdocs.structure.files import File

from fishstream.cli import commands

README = Path(__file__).parents[1] / "README.md"
FLAGS_MARK = "<!-- flags -->"
COMMON_GROUP = "General"


def on_files(files, config):
    home = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace(FLAGS_MARK, flag_tables()) if FLAGS_MARK in markdown else markdown


def parsers():
    """The parser of each command, by name."""
    app = typer.Typer(add_completion=False)
    for module in pkgutil.iter_modules(commands.__path__):
        command = importlib.import_module(f"{commands.__name__}.{module.name}").command
        app.command(module.name)(command)
    return typer.main.get_command(app).commands


def flag_tables():
    """The commands, then each group of the help. A flag that commands share has one row."""
    groups = defaultdict(lambda: defaultdict(list))
    for name, parser in parsers().items():
        for flag in parser.params:
            if flag.param_type_name == "option" and not flag.hidden:
                groups[flag.rich_help_panel or COMMON_GROUP][_cells(flag)].append(name)
    lines = ["| Command | Does |", "|---|---|"]
    lines += [f"| `{name}` | {parser.help} |" for name, parser in parsers().items()]
    for title, rows in groups.items():
        lines += ["", f"### {title}", "", "| Flag | Meaning | Commands |", "|---|---|---|"]
        lines += [f"| {cells} | {', '.join(names)} |" for cells, names in rows.items()]
    return "\n".join(lines)


def _cells(flag):
    words = [", ".join(flag.opts + flag.secondary_opts), flag.metavar]
    meaning = (flag.help or "").replace("|", r"\|")
    return f"`{' '.join(filter(None, words))}` | {meaning}"
