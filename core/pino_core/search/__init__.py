"""Looking for the best coder, one switch flip at a time."""
