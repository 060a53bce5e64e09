"""As much of a GPU as a CPU can stand in for.

- `device.py`: a second device with real data, which follows CUDA's rules, counts launches and waits, and
  captures graphs.
- `ptx.py`, `arithmetic.py`, `machine.py` and `machine.c`: run a kernel's PTX, and catch races, divergent
  barriers and bad addresses.
- `driver.py` and `driver.c`: a `libcuda.so.1` that feeds that machine.
- `launcher.py`: sends the library's launches there, and Triton's.

None of it says anything about time.
"""
