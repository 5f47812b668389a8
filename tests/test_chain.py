"""The chain's extension points reach every caller."""

from dataclasses import replace

import numpy as np
from support import lettered_globe, read, write

import fishstream
from fishstream import chain

VIEW = {"layout": "equirect", "size": (64, 48), "interp": "linear"}


def converted_and_dewarped(folder, picture, **options):
    source = write(folder / "in.png", picture)
    fishstream.convert(source, folder / "out.png", overwrite=True, **VIEW, **options)
    return np.array([read(folder / "out.png"), fishstream.Dewarper(**VIEW, **options)(picture)])


def test_a_filter_changes_the_source_for_files_and_for_the_library(tmp_path, monkeypatch):
    def negative(frame):
        return replace(frame, planes=(255 - frame.planes[0],))

    expected = converted_and_dewarped(tmp_path, 255 - lettered_globe(256))
    monkeypatch.setattr(chain, "filters_for", lambda *_: [negative])
    assert (converted_and_dewarped(tmp_path, lettered_globe(256)) == expected).all()


def test_a_view_controller_steers_files_and_the_library(tmp_path, monkeypatch):
    def look_right(settings, time):
        return settings.with_view(replace(settings.view, yaw=40.0))

    expected = converted_and_dewarped(tmp_path, lettered_globe(256), yaw=40)
    monkeypatch.setattr(chain, "VIEW_CONTROLLERS", (look_right,))
    assert (converted_and_dewarped(tmp_path, lettered_globe(256)) == expected).all()
