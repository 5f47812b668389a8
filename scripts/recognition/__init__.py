"""Generated scenes and frames, and the training of the two networks that look at pictures."""
