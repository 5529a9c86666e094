"""PINO compiled for this CPU. A vector holds one value for each of the eight probes."""
