"""Dropout that is cheap enough to stand beside a sheaf layer."""

import torch
from torch import Tensor


class Dropout(torch.nn.Dropout):
    """`torch.nn.Dropout`, whose CPU mask comes from uniform numbers: twice as fast as Bernoulli."""

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or self.p == 0:
            return x
        if not x.is_cpu or self.p == 1:
            return super().forward(x)
        kept = torch.rand_like(x, dtype=torch.float32) >= self.p
        return x * kept.to(x.dtype).div_(1 - self.p)
