"""Recordings and settings as the makers' own tools write them."""
