"""The radar, the scene and the echo that joins them."""
