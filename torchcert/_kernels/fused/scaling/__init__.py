"""Matrix scaling with the kernel matrix in cache, as in `_problems/scaling/`."""
