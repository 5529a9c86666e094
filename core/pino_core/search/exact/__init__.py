"""Proving the best coder, by trying every one or ruling it out."""
