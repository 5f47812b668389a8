"""The report of `info`: what a source is and what `convert` would do, as data and as text."""

from typing import Any

from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Size
from fishstream.jobs.convert import default_output_size
from fishstream.jobs.motion import describe_motion_data
from fishstream.jobs.plan import Plan
from fishstream.media.read.source import SourceInfo
from fishstream.media.write.passthrough.stream_map import stream_map_of
from fishstream.media.write.sink import Job
from fishstream.settings import Settings

Data = dict[str, Any]

DECIMALS = 3
COEFFICIENT_DIGITS = 8
LABEL_WIDTH = 12


def describe(source: SourceInfo, plan: Plan) -> Data:
    """Return the report in pixels and degrees. docs/guides/fitting.md lists its fields."""
    camera, estimation, origins = plan.settings.camera, plan.estimation, plan.origins
    edges = estimation.clear_rims or (None,) * len(camera.lenses)
    lenses = zip(camera.lenses, edges, origins.lenses, strict=True)
    pair = estimation.pair
    return {
        "source": _source(source),
        "layout": camera.layout,
        "layout_is_sure": not estimation.alternatives,
        "alternatives": list(estimation.alternatives),
        "stereo": camera.packing,
        "mount": camera.mount,
        "likely_mount": estimation.likely_mount,
        "motion": describe_motion_data(source, camera),
        "origin": {"layout": origins.layout, "mount": origins.mount},
        "lenses": [
            _lens(lens, source.size) | {"edge_found": edge, "origin": origin}
            for lens, edge, origin in lenses
        ],
        "seam": pair
        and {
            "fitted": pair.is_matched,
            "match_before": _rounded(pair.before),
            "match": _rounded(pair.after),
        },
        "output": _output(plan.settings, source),
        "account": [
            {"item": entry.item, "fate": entry.action, "note": entry.note}
            for entry in stream_map_of(Job(source, plan.settings))
        ],
    }


def _source(source: SourceInfo) -> Data:
    return {
        "name": source.name,
        "kind": source.kind,
        "size": list(source.size),
        "bits": source.format.depth,
        "rate": None if source.is_single_frame else _rounded(float(source.rate)),
        "duration": None if source.duration is None else _rounded(float(source.duration)),
        "files": [str(path) for path in source.files],
        "description": source.declared.top.get("description"),
    }


def _lens(lens: Lens, size: Size) -> Data:
    radii = lens.radius_pixels(size)
    return {
        "model": lens.model,
        "coefficients": [float(f"{each:.{COEFFICIENT_DIGITS}g}") for each in lens.coefficients],
        "fov": _rounded(lens.fov),
        "center": [_rounded(each) for each in lens.center_pixels(size)],
        "radius": _rounded(sum(radii) / 2),
        "radii": [_rounded(each) for each in radii],
        "rotation": [_rounded(each) for each in (lens.yaw, lens.pitch, lens.roll)],
    }


def _output(settings: Settings, source: SourceInfo) -> Data:
    aim = ("fov", "yaw", "pitch", "roll")
    return {
        "size": list(default_output_size(settings, source)),
        "views": [
            {"projection": view.projection} | {key: _rounded(getattr(view, key)) for key in aim}
            for view in settings.views
        ],
        "spherical": settings.is_spherical,
        "match_exposure": settings.match_exposure,
        "parallax": settings.parallax,
    }


def _rounded(value: float) -> float:
    return round(float(value), DECIMALS) + 0.0  # never -0.0


def as_lines(data: Data) -> list[str]:
    """Return the report as a table, with each value's origin in brackets."""
    source, origin = data["source"], data["origin"]
    doubt = "" if data["layout_is_sure"] else ", unsure"
    rows = [("source", f"{source['name']}: {_source_text(source)}")]
    rows += [("camera", source["description"])] if source["description"] else []
    rows += [("files", ", ".join(source["files"]))] if len(source["files"]) > 1 else []
    rows.append(("layout", f"{data['layout']} ({origin['layout']}{doubt})"))
    rows += [("  or", flags) for flags in data["alternatives"]]
    rows += [("stereo", data["stereo"])] if data["stereo"] else []
    rows.append(("mount", f"{data['mount']} ({origin['mount']})"))
    if data["likely_mount"] not in (None, data["mount"]):
        rows.append(("  likely", f"{data['likely_mount']}, which --mount auto uses"))
    if motion := data["motion"]:
        rows.append(("motion", f"{', '.join(motion['holds'])} ({motion['format']})"))
    titles = {"dual-fisheye": ("front lens", "back lens"), "stereo-fisheye": ("left", "right")}
    for title, lens in zip(titles.get(data["layout"], ("lens",)), data["lenses"], strict=False):
        rows += [(title, ""), *_lens_rows(lens)]
    if seam := data["seam"]:
        fitted = f"match {seam['match']:.2f}, from {seam['match_before']:.2f}"
        rows.append(("seam", fitted if seam["fitted"] else "too little in common to fit"))
    rows.append(("convert", _output_text(data["output"])))
    for entry in data["account"]:
        note = entry["note"] and f": {entry['note']}"
        rows.append((entry["fate"], entry["item"] + note))
    return [f"{label:{LABEL_WIDTH}}{text}".rstrip() for label, text in rows]


def _source_text(source: Data) -> str:
    parts = [source["kind"], "{}x{}".format(*source["size"]), f"{source['bits']} bits"]
    parts += [f"{source['rate']:g} fps"] if source["rate"] else []
    parts += [f"{source['duration']:g} s"] if source["duration"] else []
    return ", ".join(parts)


def _lens_rows(lens: Data) -> list[tuple[str, str]]:
    def listed(values: list[float], style: str) -> str:
        return ",".join(format(value, style) for value in values)

    radii = listed(lens["radii"], ".1f").split(",")
    texts = {
        "model": f"{lens['model']} {listed(lens['coefficients'], '.4g')}".rstrip(),
        "fov": f"{lens['fov']:.1f}",
        "center": listed(lens["center"], ".1f"),
        "radius": ",".join(dict.fromkeys(radii)),
        "rotation": listed(lens["rotation"], "z.2f"),
    }
    rows = [(f"  {key}", f"{text} ({lens['origin'][key]})") for key, text in texts.items()]
    return rows + ([("  edge", "no edge found")] if lens["edge_found"] is False else [])


def _output_text(output: Data) -> str:
    views = [f"{view['projection']} of {view['fov']:g} degrees" for view in output["views"]]
    extras = {
        "spherical": "tagged for 360 players",
        "match_exposure": "exposure matched",
        "parallax": "parallax corrected",
    }
    notes = [text for key, text in extras.items() if output[key]]
    return ", ".join([*views, "{}x{}".format(*output["size"]), *notes])
