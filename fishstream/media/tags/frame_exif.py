"""EXIF for the frames of a video: when and where each was taken."""

import logging
import re
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from fishstream.media.pyav import text_tags
from fishstream.media.read.source import SourceInfo
from fishstream.media.tags.exif import DIRECTION, DIRECTION_NORTH, EXIF_DIRECTORY, GPS_DIRECTORY
from fishstream.media.telemetry.reading import telemetry_of
from fishstream.media.telemetry.route import Place, Route
from fishstream.media.telemetry.samples import EARLIEST_UTC, LATEST_UTC

log = logging.getLogger(__name__)

EXIF_VERSION, TAKEN, TAKEN_ZONE, TAKEN_FRACTION = 36864, 36867, 36881, 37521
GPS_VERSION, HEMISPHERE, LATITUDE, SIDE, LONGITUDE, IS_BELOW_SEA, ALTITUDE, GPS_TIME = range(8)
GPS_DATE = 29
ISO_6709 = re.compile(
    r"([+-]\d{1,2}(?:\.\d+)?)([+-]\d{1,3}(?:\.\d+)?)([+-]\d{1,5}(?:\.\d+)?)?(?!\d)"
)
DATES = ("com.apple.quicktime.creationdate", "creation_time")  # the first has its time zone
LOOK_AHEAD = 30.0  # seconds of the track, for the next fix and the course
Tags = dict[int, object]


class FrameExif:
    """From the GPS track, or else from the date and the one position that the file states."""

    def __init__(self, source: SourceInfo, location: bool, until: float) -> None:
        """No frame will be later than `until` seconds."""
        self._source = source
        self._location = location
        fixes = telemetry_of(source, until + LOOK_AHEAD).fixes
        self._route = Route(fixes) if fixes else None
        tags = _tags_of(source)
        self._began = next(filter(None, (_stated_date(tags.get(key, "")) for key in DATES)), None)
        places = (_stated_place(text) for key, text in tags.items() if "location" in key)
        self._stated_place = next(filter(None, places), None)
        self._unplaced = self._undated = self._aimed = 0

    def at(self, seconds: float) -> bytes:
        """It says where the camera faced; `metadata_for` turns that to the view."""
        from PIL import Image

        exif = Image.Exif()
        utc = self._route.utc_at(seconds) if self._route else None
        date = self._by_own_clock(seconds) if utc is None else datetime.fromtimestamp(utc, UTC)
        exif[EXIF_DIRECTORY] = {EXIF_VERSION: b"0232"} | (_date_tags(date) if date else {})
        place = self._route.place_at(seconds) if self._route else self._stated_place
        if place and self._location:
            exif[GPS_DIRECTORY] = _place_tags(place) | (
                _gps_date_tags(date) if date and utc else {}
            )
            self._undated += date is None
            self._aimed += place.course is not None
        self._unplaced += bool(self._route and self._location and not place)
        return exif.tobytes()

    def _by_own_clock(self, seconds: float) -> datetime | None:
        if self._source.is_real_time and self._began is None:
            self._began = datetime.fromtimestamp(time.time() - seconds).astimezone()
        return self._began and self._began + timedelta(seconds=seconds)

    def report(self) -> None:
        name = self._source.name
        if self._unplaced:
            log.warning(
                "%d picture(s) have no position: %s has no GPS fix there", self._unplaced, name
            )
        if self._undated and self._route:
            log.warning("%s holds no date, so its pictures have a position but no time", name)
        if self._aimed:
            log.info("compass directions assume that the camera's front faces the way it travels")


def _tags_of(source: SourceInfo) -> dict[str, str]:
    """A live stream's tags tell when it began, which is not when it was joined."""
    if source.input is None or source.is_real_time:
        return {}
    with source.input.open() as container:
        return text_tags(container.metadata)


def _stated_date(text: str) -> datetime | None:
    with suppress(ValueError, OverflowError, OSError):
        date = datetime.fromisoformat(text.strip())
        if EARLIEST_UTC < date.timestamp() < LATEST_UTC:  # a clock that was never set says 1970
            return date
    return None


def _stated_place(text: str) -> Place | None:
    found = ISO_6709.match(text)
    if found is None:
        return None
    place = Place(float(found[1]), float(found[2]), float(found[3]) if found[3] else None)
    is_on_earth = abs(place.latitude) <= 90 and abs(place.longitude) <= 180
    return place if is_on_earth and (place.latitude or place.longitude) else None


def _date_tags(date: datetime) -> Tags:
    tags: Tags = {TAKEN: f"{date:%Y:%m:%d %H:%M:%S}", TAKEN_FRACTION: f"{date:%f}"}
    zone = f"{date:%z}"
    return tags | ({TAKEN_ZONE: f"{zone[:3]}:{zone[3:5]}"} if zone else {})


def _gps_date_tags(date: datetime) -> Tags:
    second = date.second + date.microsecond / 10**6
    return {GPS_DATE: f"{date:%Y:%m:%d}", GPS_TIME: (date.hour, date.minute, second)}


def _place_tags(place: Place) -> Tags:
    tags: Tags = {
        GPS_VERSION: bytes([2, 3, 0, 0]),
        HEMISPHERE: "S" if place.latitude < 0 else "N",
        LATITUDE: _sexagesimal(place.latitude),
        SIDE: "W" if place.longitude < 0 else "E",
        LONGITUDE: _sexagesimal(place.longitude),
    }
    if place.altitude is not None:
        tags |= {IS_BELOW_SEA: bytes([place.altitude < 0]), ALTITUDE: round(abs(place.altitude), 3)}
    if place.course is not None:
        tags |= {DIRECTION_NORTH: "T", DIRECTION: round(place.course, 2)}
    return tags


def _sexagesimal(degrees: float) -> tuple[int, int, float]:
    minutes, seconds = divmod(round(abs(degrees) * 3600, 5), 60)
    return *divmod(int(minutes), 60), round(seconds, 5)
