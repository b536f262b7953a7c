"""Many trials: Monte-Carlo studies, and the training and comparison of designs."""
