"""Parsers for the sensor data in a camera's file: rotation, gravity and GPS.

Start at `reading.py`. Each format has one module, whose `parse` returns a `Telemetry`.
"""
