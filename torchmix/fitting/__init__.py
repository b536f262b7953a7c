"""The joint fit of targets, flaws of the radar and the noise level, from a given start."""
