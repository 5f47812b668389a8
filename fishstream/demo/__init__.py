"""A generated room, so that fishstream can be tried with no camera and no download."""
