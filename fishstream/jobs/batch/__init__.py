"""Converts many files, or a long video in segments: in this process, in several, or on a cluster.

Start at `run.py`. A `Batch` has one `OutputBuilder` for each output, which divides the work into
tasks. A `TaskExecutor` runs those, and the builder then moves the result into place.
"""
