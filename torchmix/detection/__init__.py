"""What is there: the scan, cells, directions, points and aliases."""
