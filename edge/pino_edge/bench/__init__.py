"""The latency benchmark: a workload, driven at a target, recorded and reported."""
