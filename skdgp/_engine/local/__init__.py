"""An inducing fit and the nearest runs. It may import ``inducing`` and anything below that."""
