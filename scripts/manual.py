"""Run this to write the manual's list of flags. As a MkDocs hook, it adds the home page."""

from collections import defaultdict
from pathlib import Path

import typer

from fishstream.cli.app import build_app
from fishstream.cli.help import flag_sections, summary_of

ROOT = Path(__file__).parents[1]
FLAGS_PAGE = ROOT / "docs/reference/commands.md"
FLAGS_MARK = "<!-- scripts/manual.py writes the rest of this page from the text of --help. -->"


def on_files(files, config):
    from mkdocs.structure.files import File

    home = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    return files


def parsers():
    """Return the parser of each command, by name."""
    return typer.main.get_command(build_app([])).commands


def flags_page():
    """Return the page with one table for each heading of the help. A shared flag has one row."""
    commands = parsers()
    sections = defaultdict(lambda: defaultdict(list))
    for name in sorted(commands, key=lambda name: name != "convert"):
        for heading, rows in flag_sections(commands[name].params).items():
            for row in rows:
                sections[heading][row].append(name)
    introduction = FLAGS_PAGE.read_text(encoding="utf-8").partition(FLAGS_MARK)[0]
    lines = [introduction + FLAGS_MARK, "", "## Commands", "", "| Command | Purpose |", "|---|---|"]
    lines += [f"| `{name}` | {summary_of(command)} |" for name, command in commands.items()]
    for heading, rows in sections.items():
        lines += ["", f"## {heading}", "", "| Flag | Meaning | Commands |", "|---|---|---|"]
        for (flag, meaning), names in rows.items():
            lines.append(f"| `{flag}` | {meaning} | {', '.join(names)} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    FLAGS_PAGE.write_text(flags_page(), encoding="utf-8", newline="\n")
