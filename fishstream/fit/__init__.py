"""Estimating lenses from footage."""
