"""Several files read as one source: numbered stills, the faces of a cube, the parts of a take."""
