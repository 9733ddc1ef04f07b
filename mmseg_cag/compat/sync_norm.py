"""``SyncBN`` between processes on a CPU, where torch refuses it and mmengine would let each rank normalise alone."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm


class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        total = values.clone()
        dist.all_reduce(total)
        return total

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        return _SumOverRanks.apply(gradients[0].contiguous())


class CPUSyncBatchNorm(_BatchNorm):
    """Like torch's, it takes one collective in the forward pass and one in the backward pass."""

    def _check_input_dim(self, maps: Tensor) -> None:
        """It takes any number of dimensions."""

    def forward(self, maps: Tensor) -> Tensor:
        if not self.training:
            return super().forward(maps)
        variance, mean = (part.double() for part in torch.var_mean(maps.float(), [0, *range(2, maps.ndim)], False))
        moments = torch.stack([torch.ones_like(mean), mean, variance + mean**2])
        count, total, squares = _SumOverRanks.apply(moments * (maps.numel() // len(mean)))
        mean, variance = (total / count).float(), (squares / count - (total / count) ** 2).float()
        if self.running_mean is not None and self.running_var is not None and self.num_batches_tracked is not None:
            with torch.no_grad():
                self.num_batches_tracked += 1
                step = 1 / int(self.num_batches_tracked) if self.momentum is None else self.momentum
                self.running_mean.lerp_(mean, step)
                self.running_var.lerp_(variance * (count / (count - 1)).float(), step)
        scale = torch.rsqrt(variance + self.eps) * (self.weight if self.affine else 1)
        shift, shape = (self.bias if self.affine else 0) - mean * scale, (-1, *[1] * (maps.ndim - 2))
        return torch.addcmul(shift.view(shape), maps, scale.view(shape)).to(maps.dtype)


def sync_on_cpu(model: nn.Module) -> nn.Module:
    for module in model.modules():
        if isinstance(module, nn.SyncBatchNorm):
            module.__class__ = CPUSyncBatchNorm  # type: ignore[assignment]
    return model
