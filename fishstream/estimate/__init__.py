"""What pictures tell of the camera that took them."""
