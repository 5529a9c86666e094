"""Training a bundle: its codebook, its prior and the HMSM baseline."""
