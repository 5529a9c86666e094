"""The methods that the paper compares PINO with, apart from HMSM. None needs PyTorch."""
