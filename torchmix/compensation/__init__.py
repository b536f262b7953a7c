"""Faults that a fit can allow for: their tests, and the refit with each. The search sees only `Compensation`."""
