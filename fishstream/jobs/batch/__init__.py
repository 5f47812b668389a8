"""Many files, and long videos in pieces: on this process, on several, or on a cluster."""
