"""The state as JSON: what /state.json promises, and what a page shows."""

from typing import Any

from fishstream.geometry.view import View
from fishstream.viewer.session import Session
from fishstream.viewer.viewport import Viewport

VIEW_FIELDS = ("name", "projection", "fov", "yaw", "pitch", "roll")


def signal_of(session: Session) -> str:
    if session.playback.problem:
        return "lost"
    return "paused" if session.playback.is_paused else "ok"


def public_state(session: Session) -> dict[str, Any]:
    settings = session.scene().settings
    return {
        "source": session.title,
        "signal": signal_of(session),
        "paused": session.playback.is_paused,
        "dropped": session.source.dropped,
        "stabilize": settings.stabilization.removes_shake,
        "level": settings.stabilization.level,
        "views": [_fields(view) for view in settings.views],
    }


def page_state(viewport: Viewport) -> dict[str, Any]:
    session, controls = viewport.session, viewport.session.controls
    with session.lock:
        scene, timeline = viewport.scene(), session.timeline
        settings, camera, size = scene.settings, scene.settings.camera, scene.frame.size
        lens = camera.lenses[scene.tuned or 0] if camera.lenses else None
        playing = ["paused here"] if viewport.held else session.playback.status()
        return public_state(session) | {
            "kind": session.source.info.kind,
            "status": [*session.motion_status, *playing],
            "problem": session.playback.problem,
            "notice": session.notice,
            "paused": session.playback.is_paused or viewport.held is not None,
            "timeline": timeline and timeline._asdict(),
            "canSteer": viewport.can_steer,
            "isLooking": viewport.is_looking,
            "showsSource": viewport.shows_source,
            "view": _fields(settings.views[scene.steered]),
            "steered": controls.steered if viewport.enlarged is None else viewport.enlarged,
            "tiles": len(settings.views),
            "hasGrid": len(controls.settings.views) > 1 and not viewport.is_looking,
            "grid": settings.grid,
            "eyes": 2 if settings.is_stereo else 1,
            "projections": controls.projections,
            "mount": camera.mount,
            "lens": lens
            and {
                "name": controls.tuned_name,
                "count": len(camera.lenses),
                "fov": lens.fov,
                "center": lens.center_pixels(size),
                "radius": lens.radius_pixels(size)[0],
            },
        }


def _fields(view: View) -> dict[str, Any]:
    return {name: getattr(view, name) for name in VIEW_FIELDS}
