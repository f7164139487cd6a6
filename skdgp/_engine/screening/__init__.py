"""Runs that say nothing of the output: failures and outliers. It may import ``selection``."""
