"""Fitting an antenna to a board as built, from reflections measured at its feed."""
