"""Importers for the calibration files of other tools. Start at `detect.py`.

A file is recognised by its content, not by its name. No code in a file is ever run.
"""
