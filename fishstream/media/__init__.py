"""Sources, sinks and 360 tags. The only package that imports PyAV."""

# If PyAV's libraries are loaded before OpenCV's, `cv2.imshow` hangs for ever.
import cv2  # noqa: F401
