"""The messages of `pino.v1`. `make proto` generates them from proto/pino/v1."""
