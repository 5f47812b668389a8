"""The best of the picture and the camera's data. Whatever it has to do without, it says."""

import logging
from dataclasses import replace

import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.motion.agreement import Agreement, agree, unchecked
from fishstream.motion.correction import Correction
from fishstream.motion.level.gravity import gravity_downs, pull_of
from fishstream.motion.level.votes import usual_downs
from fishstream.motion.rotations import DOWN, IDENTITY, angle_between
from fishstream.motion.sensors import Sensors
from fishstream.motion.shutter import find_scan, sweeps_of
from fishstream.motion.survey import Survey
from fishstream.motion.track import Track

log = logging.getLogger(__name__)

NOTABLE_LOSS = 0.5  # seconds
NO_TILT = 1e-6  # radians


class Findings:
    """With `must`, the sensors are used even where the picture does not bear them out."""

    def __init__(
        self, name: str, camera: Camera, survey: Survey, sensors: Sensors, must: bool
    ) -> None:
        self._name, self._camera, self._survey = name, camera, survey
        self._sensors, self._must = sensors, must
        self.track = survey.track()
        self._agreement = self._agree(self.track) if survey.count > 1 else None
        if self._agreement:
            self.track = self._agreement.track(self.track, survey.times, camera.pose)
        elif survey.lost:
            seconds = survey.lost * np.median(np.diff(survey.times))
            if seconds >= NOTABLE_LOSS or survey.lost >= len(self.track):
                message = "%.1f s of %s show too little to follow, and are not steadied"
                log.warning(message, seconds, name)

    def _agree(self, picture: Track) -> Agreement | None:
        sensors = self._sensors
        if not (sensors.gyro or sensors.orientation):
            return None
        found = agree(sensors, picture, self._camera.pose)
        if found and found.is_good:
            log.info("%s: its %s data agrees with the picture, and is used", self._name, found.kind)
            return found
        found = (found or unchecked(sensors)) if self._must else None
        outcome = "it is used as asked" if found else "the picture is used"
        message = "the motion data of %s could not be matched to its picture; %s"
        log.warning(message, self._name, outcome)
        return found

    def with_shutter(self, correction: Correction, size: Size) -> Correction:
        """A stitched picture has lost its sensor's rows, so it is left as it is."""
        readout, times, agreement = self._sensors.readout, self.track.times, self._agreement
        if not (readout and agreement and self._camera.lenses):
            return correction
        sweeps = sweeps_of(agreement.log(IDENTITY), agreement.log_times(times), readout)
        scan = find_scan(self._survey.jolts, times, sweeps, self._camera, size)
        if scan is None:
            log.info("%s shows no rolling shutter to correct", self._name)
            return correction
        log.info("%s: correcting a rolling shutter of %.1f ms", self._name, 1000 * readout)
        return replace(correction, sweeps=sweeps, scan=scan)

    def downs(self, is_posed: bool) -> Array | None:
        """In the track's world, for each of its times."""
        scene = self._survey.levelling(self.track)
        if (gravity := self._gravity(scene and scene.downs)) is not None:
            return gravity
        if is_posed:
            return usual_downs(self.track)
        if scene is None:
            message = "%s shows too few uprights and no horizon, so it is not levelled"
            log.warning(message, self._name)
            return None
        times = self.track.times
        if len(times) == 1 and angle_between(scene.downs[0], DOWN) < NO_TILT:
            log.warning("%s shows no reliable tilt, so it is not levelled", self._name)
            return None
        seconds = np.diff(times) @ scene.is_distrusted[1:]
        if seconds >= NOTABLE_LOSS:
            message = "the scene does not confirm the tilt of %.1f s of %s, which are levelled less"
            log.warning(message, seconds, self._name)
        return scene.downs

    def _gravity(self, scene: Array | None) -> Array | None:
        pull = pull_of(self._sensors)
        if not pull:
            return None
        light = self._survey.light(self.track)
        found = gravity_downs(pull, self.track, self._camera.pose, self._agreement, scene, light)
        if found and found.is_confirmed:
            return found.downs
        guess = found.downs if found and self._must else None
        outcome = "it is not used" if guess is None else "its axes are a guess"
        message = "the gravity in %s could not be matched to its picture; %s"
        log.warning(message, self._name, outcome)
        return guess
