"""Self-calibration: what a video of a turning camera tells of its lens."""
