"""What NumPy's BLAS is set to, as threadpoolctl sees it."""

import threadpoolctl


def threads(*_):
    found = threadpoolctl.threadpool_info()
    return {each["num_threads"] for each in found if "numpy" in each["filepath"]}
