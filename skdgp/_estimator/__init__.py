"""Between the estimator and the engine: settings, data, units, kernels and saved formats.

It may import the engine, and never the estimator itself.
"""
