"""Pixel antennas, their channels, and exact search for their coders."""
