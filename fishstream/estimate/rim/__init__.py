"""Where a lens's circle lies in the frame."""
