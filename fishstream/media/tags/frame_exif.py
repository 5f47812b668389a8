"""Makes EXIF for the frames of a video, which says when and where each was taken."""

import logging
import re
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from fishstream.media.pyav import text_tags
from fishstream.media.read.source import SourceInfo
from fishstream.media.tags.exif import EXIF_IFD, GPS_IFD, GPS_IMG_DIRECTION, GPS_IMG_DIRECTION_REF
from fishstream.media.telemetry.reading import read_source_telemetry
from fishstream.media.telemetry.route import GpsPosition, GpsRoute
from fishstream.media.telemetry.samples import EARLIEST_UTC, LATEST_UTC

log = logging.getLogger(__name__)

# Tags, named as in the EXIF standard.
EXIF_VERSION = 36864
DATE_TIME_ORIGINAL = 36867
OFFSET_TIME_ORIGINAL = 36881
SUB_SEC_TIME_ORIGINAL = 37521
GPS_VERSION_ID = 0
GPS_LATITUDE_REF, GPS_LATITUDE = 1, 2
GPS_LONGITUDE_REF, GPS_LONGITUDE = 3, 4
GPS_ALTITUDE_REF, GPS_ALTITUDE = 5, 6
GPS_TIME_STAMP, GPS_DATE_STAMP = 7, 29

ISO_6709 = re.compile(
    r"([+-]\d{1,2}(?:\.\d+)?)([+-]\d{1,3}(?:\.\d+)?)([+-]\d{1,5}(?:\.\d+)?)?(?!\d)"
)
DATE_KEYS = ("com.apple.quicktime.creationdate", "creation_time")  # the first has a time zone
LOOK_AHEAD_SECONDS = 30.0  # of the GPS track, to find the next fix and the course

Tags = dict[int, object]


class FrameExif:
    """Takes times and positions from the GPS track, or else from the container's tags.

    Args:
        source: The video.
        location: Whether the EXIF may hold a position.
        until: The time in seconds of the last frame that will be asked for.
    """

    def __init__(self, source: SourceInfo, location: bool, until: float) -> None:
        self._source = source
        self._keeps_location = location
        fixes = read_source_telemetry(source, until + LOOK_AHEAD_SECONDS).fixes
        self._route = GpsRoute(fixes) if fixes else None
        tags = _container_tags(source)
        dates = (_parse_date(tags.get(key, "")) for key in DATE_KEYS)
        self._start_date = next(filter(None, dates), None)
        positions = (_parse_position(text) for key, text in tags.items() if "location" in key)
        self._tagged_position = next(filter(None, positions), None)
        self._frames_without_position = 0
        self._frames_without_date = 0
        self._frames_with_direction = 0

    def at(self, seconds: float) -> bytes:
        """Return a frame's EXIF. Its direction is the camera's, which `metadata_for` adjusts."""
        from PIL import Image

        exif = Image.Exif()
        utc = self._route.utc_at(seconds) if self._route else None
        date = self._date_without_gps(seconds) if utc is None else datetime.fromtimestamp(utc, UTC)
        exif[EXIF_IFD] = {EXIF_VERSION: b"0232"} | (_date_tags(date) if date else {})
        position = self._route.position_at(seconds) if self._route else self._tagged_position
        if self._keeps_location and position:
            gps_date = _gps_date_tags(date) if date and utc else {}
            exif[GPS_IFD] = _position_tags(position) | gps_date
            self._frames_without_date += date is None
            self._frames_with_direction += position.course is not None
        elif self._keeps_location and self._route:
            self._frames_without_position += 1
        return exif.tobytes()

    def _date_without_gps(self, seconds: float) -> datetime | None:
        """Count from the container's date or, for a live source, from this machine's clock."""
        if self._source.is_real_time and self._start_date is None:
            self._start_date = datetime.fromtimestamp(time.time() - seconds).astimezone()
        return self._start_date and self._start_date + timedelta(seconds=seconds)

    def report(self) -> None:
        """Log what the frames so far lack, and what was assumed for them."""
        name = self._source.name
        if self._frames_without_position:
            message = "%d picture(s) have no position: %s has no GPS fix there"
            log.warning(message, self._frames_without_position, name)
        if self._frames_without_date and self._route:
            log.warning("%s holds no date, so its pictures have a position but no time", name)
        if self._frames_with_direction:
            log.info("compass directions assume that the camera's front faces the way it travels")


def _container_tags(source: SourceInfo) -> dict[str, str]:
    # A live stream's date is when the stream began, and not when we connected to it.
    if source.input is None or source.is_real_time:
        return {}
    with source.input.open() as container:
        return text_tags(container.metadata)


def _parse_date(text: str) -> datetime | None:
    with suppress(ValueError, OverflowError, OSError):
        date = datetime.fromisoformat(text.strip())
        if EARLIEST_UTC < date.timestamp() < LATEST_UTC:  # a clock that was never set says 1970
            return date
    return None


def _parse_position(text: str) -> GpsPosition | None:
    """Parse ISO 6709. A position of exactly 0, 0 means that the camera had no fix."""
    found = ISO_6709.match(text)
    if found is None:
        return None
    position = GpsPosition(float(found[1]), float(found[2]), float(found[3]) if found[3] else None)
    is_on_earth = abs(position.latitude) <= 90 and abs(position.longitude) <= 180
    return position if is_on_earth and (position.latitude or position.longitude) else None


def _date_tags(date: datetime) -> Tags:
    tags: Tags = {
        DATE_TIME_ORIGINAL: f"{date:%Y:%m:%d %H:%M:%S}",
        SUB_SEC_TIME_ORIGINAL: f"{date:%f}",
    }
    if zone := f"{date:%z}":
        tags[OFFSET_TIME_ORIGINAL] = f"{zone[:3]}:{zone[3:5]}"
    return tags


def _gps_date_tags(date: datetime) -> Tags:
    second = date.second + date.microsecond / 10**6
    return {GPS_DATE_STAMP: f"{date:%Y:%m:%d}", GPS_TIME_STAMP: (date.hour, date.minute, second)}


def _position_tags(position: GpsPosition) -> Tags:
    tags: Tags = {
        GPS_VERSION_ID: bytes([2, 3, 0, 0]),
        GPS_LATITUDE_REF: "S" if position.latitude < 0 else "N",
        GPS_LATITUDE: _degrees_minutes_seconds(position.latitude),
        GPS_LONGITUDE_REF: "W" if position.longitude < 0 else "E",
        GPS_LONGITUDE: _degrees_minutes_seconds(position.longitude),
    }
    if position.altitude is not None:
        tags[GPS_ALTITUDE_REF] = bytes([position.altitude < 0])  # 1 means below sea level
        tags[GPS_ALTITUDE] = round(abs(position.altitude), 3)
    if position.course is not None:
        tags[GPS_IMG_DIRECTION_REF] = "T"  # true north
        tags[GPS_IMG_DIRECTION] = round(position.course, 2)
    return tags


def _degrees_minutes_seconds(degrees: float) -> tuple[int, int, float]:
    minutes, seconds = divmod(round(abs(degrees) * 3600, 5), 60)
    return *divmod(int(minutes), 60), round(seconds, 5)
