"""The PyTorch function. `make test-torch` runs these."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from pgmpy_fcover import ArrayModel, LogPartition, image_grid, spin_glass
from pgmpy_fcover.torch import log_partition
from tests.test_docs import TORCH_PAGE, run_page


def random_tensors(*shapes, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, generator=generator, dtype=dtype, requires_grad=True) for shape in shapes]


@pytest.mark.parametrize("states", [None, 4])
@pytest.mark.parametrize(
    "shapes", [[(9, 2), (6, 2, 2), (6, 2, 2)], [(3, 9, 2), (3, 6, 2, 2), (6, 2, 2)], [(2, 9, 2), (2, 2), (2, 2)]]
)
def test_gradcheck_alone_in_batches_and_with_shared_tables(shapes, states):
    model = image_grid(np.zeros((3, 3, 2)), np.eye(2), scales=[0.5, 2.0])
    function, tensors = LogPartition(model, max_region_states=states), random_tensors(*shapes)
    log_partition(function, *tensors)
    assert torch.autograd.gradcheck(lambda *own: log_partition(function, *own, max_iter=0), tensors)


def test_gradcheck_passes_by_default_once_the_bound_has_converged():
    function = LogPartition(spin_glass(3), max_region_states=4)
    tensors = random_tensors((9, 2), (12, 2, 2))
    log_partition(function, *tensors, max_iter=1000)
    assert torch.autograd.gradcheck(lambda *own: log_partition(function, *own), tensors)


def test_the_value_and_gradient_of_a_chain_are_those_of_torchs_own_recursion():
    unary, pairwise = random_tensors((5, 3), (4, 3, 3))
    model = ArrayModel(
        [3] * 5, [(np.arange(5)[:, None], np.zeros((5, 3))), ([[i, i + 1] for i in range(4)], np.zeros((4, 3, 3)))]
    )
    forward = unary[0]
    for own, link in zip(unary[1:], pairwise, strict=True):
        forward = (forward[:, None] + link).logsumexp(0) + own
    ours, theirs = log_partition(LogPartition(model), unary, pairwise), forward.logsumexp(0)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(each, [unary, pairwise]) for each in (ours, theirs)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_narrow_types_are_rounded_up(dtype):
    function, tensors = LogPartition(spin_glass(2)), random_tensors((50, 4, 2), (4, 2, 2), dtype=dtype)
    found, truth = log_partition(function, *tensors), log_partition(function, *(own.double() for own in tensors))
    found.sum().backward()
    assert found.dtype == tensors[1].grad.dtype == dtype
    assert (found.double() >= truth).all() and (found.double() <= truth + truth.abs() * torch.finfo(dtype).eps).all()


def test_bad_arguments_name_their_cause():
    function, (fields, couplings) = LogPartition(spin_glass(2)), random_tensors((4, 2), (4, 2, 2))
    with pytest.raises(TypeError, match="must be a LogPartition"):
        log_partition(spin_glass(2), fields, couplings)
    with pytest.raises(TypeError, match="number 0 is a list"):
        log_partition(function, [fields, couplings])
    with pytest.raises(ValueError, match="has 1 array"):
        log_partition(function, fields)


def test_the_package_itself_does_not_import_torch():
    code = "import sys, pgmpy_fcover as fc; fc.LogPartition; assert 'pgmpy_fcover.torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_manuals_denoiser_beats_its_unary_part(tmp_path, monkeypatch, capsys):
    run_page(TORCH_PAGE, tmp_path, monkeypatch, capsys)
