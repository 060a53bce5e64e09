"""The back ends of a GPU: the fused kernels in `kernels.py`, and a streamed cloud's search in `triton/`."""
