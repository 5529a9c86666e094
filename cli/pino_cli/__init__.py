"""The `pino` command."""
