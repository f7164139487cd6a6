"""The mathematics of the deep GP, with no fitting. It may import ``numerics``."""
