"""What every subject uses: arrays, errors, files, units, time, and compiling kernels."""
