"""Module 2, the deep prior: logits W = f_ρ(X), from a ResNet-50 and an MLP head."""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torchvision.models import resnet50

NUM_FEATURES = 2048
"""The width of ResNet-50's pooled output."""

_SEED_LOCK = threading.Lock()


def resnet50_backbone(*, zero_residuals: bool = False) -> nn.Module:
    """torchvision's ResNet-50 with a 2-channel stem and no classifier: (B, 2, S, S) → (B, 2048).

    With `zero_residuals` each block starts as the identity, which a short training needs.
    """
    backbone = resnet50(weights=None, zero_init_residual=zero_residuals)
    backbone.conv1 = nn.Conv2d(2, 64, kernel_size=7, stride=2, padding=3, bias=False)
    nn.init.kaiming_normal_(backbone.conv1.weight, mode="fan_out", nonlinearity="relu")
    backbone.fc = nn.Identity()
    module: nn.Module = backbone
    return module


def mlp_head(num_inputs: int, num_hidden: int, num_switches: int) -> nn.Sequential:
    """A perceptron of one hidden layer, whose output starts at zero: no switch is favoured."""
    output = nn.Linear(num_hidden, num_switches)
    nn.init.zeros_(output.weight)
    nn.init.zeros_(output.bias)
    return nn.Sequential(nn.Linear(num_inputs, num_hidden), nn.ReLU(), output)


class DeepPrior(nn.Module):
    """f_ρ: x (B, 2, S, S) → logits (B, Q), positive for open.

    Args:
        logit_scale: multiplies the head's output, and so how far an AdamW step moves the logits.
    """

    def __init__(
        self, backbone: nn.Module, num_hidden: int, num_switches: int, logit_scale: float
    ) -> None:
        super().__init__()
        self.backbone = backbone
        self.head = mlp_head(NUM_FEATURES, num_hidden, num_switches)
        self.logit_scale = logit_scale

    def forward(self, inputs: Tensor) -> Tensor:
        logits: Tensor = self.head(self.backbone(inputs))
        return self.logit_scale * logits


@contextlib.contextmanager
def seeded_weights(rng: np.random.Generator) -> Iterator[None]:
    """Modules built in this block draw their weights from `rng` alone.

    PyTorch's initialisers use its global generator, which is borrowed by one thread at a time and
    put back as it was.
    """
    with _SEED_LOCK, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(rng.integers(2**63)))
        yield
