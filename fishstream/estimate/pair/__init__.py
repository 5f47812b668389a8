"""How two back-to-back lenses fit each other."""
