"""Stationary GPs of many forms, in NumPy with hand-derived gradients. It may import ``numerics``.

A search fits dozens of these on few runs, where torch's dispatch would be most of the cost.
"""
