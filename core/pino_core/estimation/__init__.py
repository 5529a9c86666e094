"""Learning a channel from pilots."""
