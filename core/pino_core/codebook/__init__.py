"""Trained coders, and the index that finds the best of them for a channel."""
