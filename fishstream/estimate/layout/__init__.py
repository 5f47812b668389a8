"""What a frame holds: lenses, a sphere, a cube or a stereo pair."""
