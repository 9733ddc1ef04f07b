"""AdaptSegNet (Tsai et al., CVPR 2018) and ADVENT (Vu et al., CVPR 2019): a discriminator on the network's output."""

import itertools
import math
from collections.abc import Mapping

import torch
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..equations import adversarial_loss
from ..errors import CAGError
from ..models import Needs, Step, View
from ..models.terms import target_of
from .cag.segmentor import CAGSegmentor

_CHANNELS = (64, 128, 256, 512)


def self_information(log_probabilities: Tensor) -> Tensor:
    """ADVENT's weighted self-information, ``-p log p / log C``. Its sum over the classes is the normalised entropy."""
    return -log_probabilities.exp() * log_probabilities / math.log(log_probabilities.shape[1])


@MODELS.register_module('output_adversarial')
class OutputAdversarial(nn.Module):
    """Five 4x4 stride-2 convolutions tell the domains apart by their outputs, at the images' full size.

    The discriminator learns in the same backward pass, and has the widths in ``model.discriminator.channels``.

    Args:
        maps: What it sees: ``softmax`` as in AdaptSegNet, or ``entropy`` for ADVENT's self-information.
        least_squares: Use a squared error in place of binary cross-entropy.
    """

    needs = Needs(target=True)

    def __init__(self, maps: str = 'softmax', least_squares: bool = False) -> None:
        super().__init__()
        if maps not in ('softmax', 'entropy'):
            raise CAGError(f"output_adversarial.maps is {maps!r}. Use 'softmax' or 'entropy'.")
        self.maps, self.least_squares = maps, least_squares

    def begin(self, model: CAGSegmentor) -> None:
        widths = [model.num_classes, *model.discriminator_cfg.get('channels', _CHANNELS), 1]
        layers: list[nn.Module] = []
        for inputs, outputs in itertools.pairwise(widths):
            layers += [nn.Conv2d(inputs, outputs, 4, stride=2, padding=1), nn.LeakyReLU(0.2)]
        self.layers = nn.Sequential(*layers[:-1])
        self._smallest_side = 2 ** (len(widths) - 1)

    def _seen(self, view: View) -> Tensor:
        log_p = view.log_probabilities
        if min(log_p.shape[2:]) < self._smallest_side:
            raise CAGError(
                f'output_adversarial needs crops of {self._smallest_side} pixels a side or more. Enlarge them, or give '
                'model.discriminator.channels fewer layers.'
            )
        return log_p.exp() if self.maps == 'softmax' else self_information(log_p)

    def forward(self, step: Step) -> Mapping[str, Tensor]:
        source, target = self._seen(step.source), self._seen(target_of(step))
        frozen = {name: weight.detach() for name, weight in self.layers.named_parameters()}
        fooled = adversarial_loss(torch.func.functional_call(self.layers, frozen, target), True, self.least_squares)
        on_source = adversarial_loss(self.layers(source.detach()), True, self.least_squares)
        on_target = adversarial_loss(self.layers(target.detach()), False, self.least_squares)
        return {'loss': fooled, 'loss_discriminator': (on_source + on_target) / 2}
