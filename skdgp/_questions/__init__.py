"""What ``skdgp.inverse`` and ``sobol_indices`` stand on. It takes models that are fitted."""
