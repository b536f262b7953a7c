"""The radar, the scene, the receiver and the likelihood that ties them together."""
