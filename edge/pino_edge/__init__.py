"""The budgeted engine, its gRPC service and its client."""
