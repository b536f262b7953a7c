"""Angle-Doppler images: mLIKES, its unrolled form and the matched filter."""
