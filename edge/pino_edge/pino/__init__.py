"""Warm-started PINO iterations, and the back ends that run them."""
