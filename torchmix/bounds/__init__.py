"""What any estimator can achieve: Fisher information, the Cramér-Rao bound and the aliases that it cannot see."""
