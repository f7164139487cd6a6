"""What every fit shares: the problem, starts, the loop, checkpoints and ranks.

It may import ``model`` and ``numerics``.
"""
