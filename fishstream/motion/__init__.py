"""Estimates how a camera rotates, and the correction that stabilizes and levels it. No I/O."""
