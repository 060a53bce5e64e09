"""As much of a GPU as a CPU can stand in for.

- `device.py`: a second device with real data, which follows CUDA's rules and counts launches and waits.
- `ptx.py` and `machine.c`: run a kernel's compiled PTX, a coroutine per thread.
- `launcher.py`: sends Triton's launches there.

None of it says anything about time.
"""
