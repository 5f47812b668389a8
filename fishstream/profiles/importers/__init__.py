"""Calibration files of other tools, recognised by their content. No code in them is run."""
