"""Which way is down: from the scene, or from a sensor."""
