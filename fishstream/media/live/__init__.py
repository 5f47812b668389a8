"""Cameras and streams coming in; recordings, pipes and streams going out."""
