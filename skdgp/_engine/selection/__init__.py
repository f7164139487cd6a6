"""Members, their weights and their calibration. It may import every conditioning."""
