"""Real gloo processes give what one process gives."""

import os
import socket
import subprocess
import sys

import pytest
import torch

pytest.importorskip("lightning")
from ..helpers import ROOT
from .two_processes import run

ALONE = {"OMP_NUM_THREADS": "1"} | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})


@pytest.mark.slow
def test_one_problem_across_ranks(tmp_path, host):
    command = [sys.executable, "-m", "tests.distributed.across_ranks", str(tmp_path)]
    ranks = [subprocess.Popen([*command, str(rank)], cwd=ROOT, env=os.environ | ALONE) for rank in range(3)]
    try:
        assert [rank.wait(timeout=600) for rank in ranks] == [0, 0, 0]
    finally:
        for rank in ranks:
            rank.kill()


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
@pytest.mark.slow
def test_ddp_training_and_sharded_solves(tmp_path, device):
    if device != "cpu":
        pytest.skip("gloo runs on the CPU")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = os.environ | ALONE | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    command = [sys.executable, "-m", "tests.distributed.two_processes", str(tmp_path)]
    ranks = [subprocess.Popen(command, cwd=ROOT, env=shared | {"LOCAL_RANK": str(rank)}) for rank in range(2)]
    try:
        alone = run(0, 1)
        assert [rank.wait(timeout=400) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    assert alone["epochs"] < 30 and alone["raised"]
    for rank in range(2):
        torch.testing.assert_close(
            torch.load(tmp_path / f"{rank}.pt"), alone, atol=1e-7, rtol=1e-5, check_dtype=False
        )
