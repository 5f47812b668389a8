"""Generates scenes and frames, trains the two recognition networks, and measures the result."""
