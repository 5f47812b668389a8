"""Estimates how a camera rotates, and the correction that stabilizes and levels it. No I/O.

For a file, `jobs/motion.py` runs these steps:

1. `analysis.py` passes each frame to `tracker.py`, which follows corners (`features.py`) in small
   undistorted views (`tracking_views.py`), and fits a rotation to them (`rotation_fit.py`).
2. For levelling, `edges.py` and `vertical.py` find down in some of the frames.
3. `gyro_sync.py` aligns the sensors' logs (`sensors.py`) with the optical track, and `analysis.py`
   chooses between the two. `levelling.py` gives down for every frame.
4. `correction.py` smooths the track (`track.py`), and limits the result at the edge of a lens.

`live.py` does the same from past frames, without sensors. Only `rolling_shutter.py` changes pixels.
"""
