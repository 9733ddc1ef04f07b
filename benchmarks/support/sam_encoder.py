"""The image encoder of SAM 2.1 (Ravi et al., Apache 2.0), which `--runs third_member` adds to the ensemble."""

import torch.nn.functional as F
from mmseg.registry import MODELS
from safetensors.torch import load_file
from torch import Tensor
from transformers import Sam2HieraDetConfig, Sam2HieraDetModel

from mmseg_cag.networks import Encoder
from mmseg_cag.records import Settings
from mmseg_cag.storage.hub import hub_file

_WEIGHTS = 'hf://facebook/sam2.1-hiera-tiny@de431c4043854a71d8101e17995dfe596bf101a5/model.safetensors'
_PREFIX, _LAST_STRIDE = 'vision_encoder.backbone.', 32


@MODELS.register_module()
class SAM2Tiny(Encoder):
    """The last three stages of Hiera-tiny, frozen, on the grid of the middle one. Images are enlarged by ``zoom``."""

    def __init__(self, zoom: float = 1.0) -> None:
        super().__init__()
        self.network = Sam2HieraDetModel(Sam2HieraDetConfig()).requires_grad_(False)
        self.zoom, self.frozen = zoom, True
        self.out_channels = (192, 384, 768)
        self.strides = (_LAST_STRIDE / 2 / zoom,) * len(self.out_channels)

    def init_weights(self) -> None:
        weights = load_file(hub_file(_WEIGHTS))
        self.network.load_state_dict(
            {key.removeprefix(_PREFIX): value for key, value in weights.items() if key.startswith(_PREFIX)}
        )

    def output_settings(self) -> Settings:
        return {'zoom': self.zoom}

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        size = [max(round(side * self.zoom / _LAST_STRIDE), 1) * _LAST_STRIDE for side in images.shape[2:]]
        stages = self.network(F.interpolate(images, size, mode='bilinear')).intermediate_hidden_states[1:]
        # The stages have no last normalisation, and their scales differ.
        maps = [F.layer_norm(stage, stage.shape[-1:]).permute(0, 3, 1, 2) for stage in stages]
        return tuple(F.interpolate(part, maps[1].shape[2:], mode='bilinear') for part in maps)
