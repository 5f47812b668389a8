"""What the straight edges in a scene tell of a lens."""
