"""Training, baselines and evaluation. The `pino` command is their public interface."""
