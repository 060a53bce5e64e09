import numpy as np
import pytest
import torch

import torchcert as tc

from ..helpers import close, normalised, rand
from ..zoo import ZOO


@pytest.mark.parametrize("name", ZOO)
def test_chunks_give_what_one_call_gives(name):
    specimen, data = ZOO[name], rand(5, 3, 4)
    whole = specimen.solve(data)
    pieces = tc.solve_in_chunks(specimen.build(), *specimen.arrange(data), chunk_size=2)
    close(getattr(pieces, specimen.field), getattr(whole, specimen.field), 1e-9)
    assert torch.equal(pieces.iterations, whole.iterations)


def test_a_shared_cost_as_long_as_the_batch_is_not_split():
    layer, cost, a = tc.EntropicOT(0.2, tol=1e-8), rand(3, 3), normalised(rand(3, 3))
    whole = layer(cost, a)
    pieces = tc.solve_in_chunks(layer, cost, a, chunk_size=2, init=whole)
    close(pieces.log_plan, whole.log_plan)
    assert not pieces.iterations.any()


@pytest.mark.needs("tqdm")
def test_a_memory_mapped_batch_with_a_progress_bar(tmp_path, capsys, device):
    np.save(tmp_path / "costs.npy", np.random.default_rng(0).random((7, 4, 4)))
    costs, layer = np.load(tmp_path / "costs.npy", mmap_mode="r"), tc.EntropicOT(0.2)
    result = tc.solve_in_chunks(layer, costs, chunk_size=3, keep=["g"], device=device, progress=True)
    assert result.plan is None and "3/3" in capsys.readouterr().err
    close(result.g, layer(costs).g)
    with pytest.raises(ValueError, match="keep must list"):
        tc.solve_in_chunks(layer, costs, chunk_size=3, keep=["row"])
