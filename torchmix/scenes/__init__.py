"""Distributions of scenes, and their simulation."""
