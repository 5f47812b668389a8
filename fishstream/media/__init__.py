"""Sources, sinks and 360 metadata. This is the only package that imports PyAV."""

# If PyAV's libraries are loaded before OpenCV's, `cv2.imshow` hangs for ever.
import cv2  # noqa: F401
