"""What cameras really record: which files belong together, and what they say of their lenses."""
