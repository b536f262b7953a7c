"""What an estimate reports: targets, results and their columns."""
