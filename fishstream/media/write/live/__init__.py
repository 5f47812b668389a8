"""Outputs that are watched or kept while they are written."""
