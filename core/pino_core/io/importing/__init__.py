"""Antennas made from a solver's exports, or from a file of two matrices."""
