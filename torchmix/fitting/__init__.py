"""The joint fit of targets, clutter, impairments and the noise level, from a given start."""
