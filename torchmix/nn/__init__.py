"""The mLIKES iterations as layers."""
