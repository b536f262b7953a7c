"""The words that a config and the design module both accept, so that neither has to import the other."""

OBJECTIVES = ("weighted", "plain")
LEARNABLE = ("thresholds", "placement", "both")  # what an objective may be minimized over
