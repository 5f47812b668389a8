"""The table of options agrees with the flags, the library, profiles, the manual and geometry."""

import re
from dataclasses import fields

import pytest
from support import ROOT

from fishstream.cli.app import COMMANDS
from fishstream.config import ConvertConfig, InputOptions, OutputOptions
from fishstream.geometry import camera, lens_models, projections, view
from fishstream.options import table
from fishstream.options.table import OPTIONS, flag_of
from fishstream.profiles.schema import SECTIONS, TOP_KEYS
from fishstream.settings import Settings, StabilizationOptions

HOLDERS = (ConvertConfig, InputOptions, OutputOptions, Settings, StabilizationOptions)
# These are turned into other values: a camera, a profile, or the end of a span.
CONVERTED = {"mount", "stacked", "swap_lenses", "stereo", "eye", "duration"}


@pytest.mark.parametrize(
    ("name", "implemented"),
    [
        ("layout", camera.LAYOUTS),
        ("to", [*projections.PROJECTIONS, *view.GRIDS]),
        ("lens", lens_models.MODELS),
        ("faces", view.FACE_LAYOUTS),
        ("mount", [*camera.MOUNT_PITCHES, table.AUTO]),
        ("eye", camera.EYES),
        ("stereo", [camera.TOP_BOTTOM, camera.SIDE_BY_SIDE, table.MONO]),
    ],
)
def test_the_choices_are_those_that_geometry_implements(name, implemented):
    with pytest.raises(ValueError, match="Choose from") as refusal:
        OPTIONS[name].parser("?")
    assert str(refusal.value).partition("Choose from ")[2].split(", ") == list(implemented)


def test_every_option_has_a_field_to_arrive_in():
    names = {field.name for holder in HOLDERS for field in fields(holder)}
    in_sections = {name for name, option in OPTIONS.items() if "." in (option.profile_key or "")}
    assert set(OPTIONS) - names - in_sections == CONVERTED


def test_every_profile_key_is_in_the_schema_and_in_the_manual():
    manual = (ROOT / "docs/reference/profiles.md").read_text(encoding="utf-8")
    for option in OPTIONS.values():
        section, _, key = (option.profile_key or "").rpartition(".")
        if key:
            assert key in (SECTIONS[section][0] if section else TOP_KEYS)
            assert f"`{key}`" in manual, "describe the key in docs/reference/profiles.md"


def test_every_option_is_a_flag_of_convert(cli):
    flags = set(re.findall(r"--[a-z][a-z-]*", cli("convert", "--help").out))
    for name, option in OPTIONS.items():
        assert set(re.split("[ /]", option.flag or flag_of(name))) <= flags


@pytest.mark.parametrize("command", [(), *[(command.__name__,) for command in COMMANDS]])
def test_the_help_shows_no_python_type(cli, command):
    text = cli(*command, "--help").out
    assert text.startswith("Usage: fishstream")
    assert not re.search(r"[<>{}]", text)


def test_the_help_of_convert_opens_with_examples_and_the_common_flags(cli):
    opening = cli("convert", "--help").out.partition("Source and lenses")[0]
    assert opening.index("fishstream convert clip.mp4") < opening.index("--output")
    common = re.findall(r"^  (?:-\w, )?(--[a-z-]+)", opening, re.MULTILINE)
    assert {"--output", "--to", "--fov", "--stabilize"} <= set(common)
    assert len(common) < 20
