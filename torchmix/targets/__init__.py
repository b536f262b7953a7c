"""From a capture to a list of targets."""
