"""`LogPartition` as a function that PyTorch can differentiate. It needs the extra ``torch``."""

from typing import Any as _Any

import numpy as _np

from . import LogPartition as _LogPartition

try:
    import torch as _torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "pgmpy_fcover.torch needs PyTorch. Install the 'torch' extra, with pip install \".[torch]\" in a "
        "clone of pgmpy-fcover, or run pip install torch.",
        name="torch",
    ) from error

__all__ = ["log_partition"]


class _Differentiable(_torch.autograd.Function):
    @staticmethod
    def forward(context: _Any, function: _LogPartition, max_iter: int | None, *tensors: _Any) -> _Any:
        arrays = [tensor.detach().cpu().double().numpy() for tensor in tensors]
        _, found, by_problem = function._evaluated(arrays, max_iter)
        context.gradients = [_torch.as_tensor(own).to(tensor) for own, tensor in zip(by_problem, tensors, strict=True)]
        context.shapes = [tensor.shape for tensor in tensors]
        bound = _torch.as_tensor(_np.asarray(found))
        # A narrower type is rounded up, so that the value stays a bound.
        dtype = max((tensor.dtype for tensor in tensors), key=lambda own: own.itemsize)
        rounded = bound.to(dtype)
        above = _torch.nextafter(rounded, _torch.full_like(rounded, _np.inf))
        return _torch.where(rounded.double() < bound, above, rounded).to(tensors[0].device)

    @staticmethod
    @_torch.autograd.function.once_differentiable
    def backward(context: _Any, *outer: _Any) -> _Any:
        gradients = []
        for own, shape in zip(context.gradients, context.shapes, strict=True):
            weighted = own * outer[0].to(own).reshape(-1, *[1] * (own.ndim - 1))
            gradients.append(weighted if weighted.shape == shape else weighted.sum(dim=0))
        return None, None, *gradients


def log_partition(function: _LogPartition, *tensors: _Any, max_iter: int | None = None) -> _Any:
    """Return ln Z, or a guaranteed upper bound on it, as a tensor that has first derivatives.

    The work is done on the processor in double precision, whatever the tensors' device and type.

    Parameters
    ----------
    function : LogPartition
        The plan for the model's scopes.
    tensors : torch.Tensor
        The log tables of each group, in any of the shapes that ``function`` takes.
    max_iter : int, optional
        As in a call of ``function``. Pass 0 to check gradients by finite differences.

    Returns
    -------
    torch.Tensor
        A number, or one for each problem of a batch, in the widest of the tensors' types and rounded up.

    Examples
    --------
    >>> import torch
    >>> from pgmpy_fcover import ArrayModel, LogPartition
    >>> from pgmpy_fcover.torch import log_partition
    >>> logs = torch.zeros(1, 2, 2, requires_grad=True)
    >>> log_partition(LogPartition(ArrayModel([2, 2], [([[0, 1]], logs.detach())])), logs).backward()
    >>> logs.grad.tolist()
    [[[0.25, 0.25], [0.25, 0.25]]]
    """
    if not isinstance(function, _LogPartition):
        raise TypeError(f"function must be a LogPartition, not a {type(function).__name__}.")
    for number, tensor in enumerate(tensors):
        if not _torch.is_tensor(tensor) or not tensor.is_floating_point():
            kind = tensor.dtype if _torch.is_tensor(tensor) else type(tensor).__name__
            raise TypeError(f"Pass each group's log tables as a tensor of floats; number {number} is a {kind}.")
    return _Differentiable.apply(function, max_iter, *tensors)
