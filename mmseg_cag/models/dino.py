"""DINOv2 (Oquab et al., 2023), frozen. Its features change little from one domain to the next."""

from pathlib import Path

import torch
import torch.nn.functional as F
from mmseg.registry import MODELS
from torch import Tensor

from ..errors import CAGError

_REPOSITORY, _FILE = 'facebook/dinov2-small', 'model.safetensors'
_HEAD_WIDTH = 64
_MEAN, _STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


def dino_weights() -> Path:
    """From Hugging Face's cache, into which they are downloaded once."""
    try:
        import huggingface_hub as hub

        if isinstance(cached := hub.try_to_load_from_cache(_REPOSITORY, _FILE), str):
            return Path(cached)
        hub.get_hf_file_metadata(hub.hf_hub_url(_REPOSITORY, _FILE))  # fails at once where a download would retry
        return Path(hub.hf_hub_download(_REPOSITORY, _FILE))
    except Exception as error:  # the hub's errors depend on its version and its HTTP client
        raise CAGError(
            f'{_FILE} of {_REPOSITORY} (88 MB) could not be fetched from Hugging Face ({type(error).__name__}). That '
            'needs the package huggingface_hub and, once, a network.'
        ) from error


@MODELS.register_module()
class FrozenDinoV2:
    """Describes each patch of an image. It is no ``nn.Module``, so it is never trained and enters no checkpoint.

    Args:
        checkpoint: A ``model.safetensors`` of DINOv2 small, base or large, as Hugging Face has them. By default
            the small one is fetched from there.
    """

    patch = 14

    def __init__(self, checkpoint: str | None = None) -> None:
        path = dino_weights() if checkpoint is None else Path(checkpoint).expanduser()
        try:
            from safetensors.torch import load_file

            self._weights = load_file(path)
        except Exception as error:
            raise CAGError(f'{path} cannot be read with safetensors ({error}). Fetch it again.') from error
        self._depth = sum(key.endswith('.mlp.fc2.weight') for key in self._weights)
        if 'encoder.layer.0.layer_scale1.lambda1' not in self._weights or not self._depth:
            raise CAGError(f'{path} holds no DINOv2 small, base or large. Give the {_FILE} of one.')

    def _pair(self, name: str) -> tuple[Tensor, Tensor]:
        return self._weights[f'{name}.weight'], self._weights[f'{name}.bias']

    def _norm(self, tokens: Tensor, name: str) -> Tensor:
        return F.layer_norm(tokens, tokens.shape[-1:], *self._pair(name), eps=1e-6)

    def _embedded(self, images: Tensor, grid: list[int]) -> Tensor:
        mean, std = (images.new_tensor(values)[:, None, None] for values in (_MEAN, _STD))
        images = F.interpolate((images - mean) / std, [side * self.patch for side in grid], mode='bilinear')
        patches = F.conv2d(images, *self._pair('embeddings.patch_embeddings.projection'), stride=self.patch)
        places = self._weights['embeddings.position_embeddings']
        trained = places[:, 1:].mT.unflatten(2, (round((places.shape[1] - 1) ** 0.5), -1))
        patches = patches + F.interpolate(trained, grid, mode='bicubic')
        first = (self._weights['embeddings.cls_token'] + places[:, :1]).expand(len(images), -1, -1)
        return torch.cat([first, patches.flatten(2).mT], dim=1)

    def _block(self, tokens: Tensor, name: str) -> Tensor:
        normed = self._norm(tokens, f'{name}.norm1')
        query, key, value = (
            F.linear(normed, *self._pair(f'{name}.attention.attention.{role}'))
            .unflatten(2, (-1, _HEAD_WIDTH))
            .transpose(1, 2)
            for role in ('query', 'key', 'value')
        )
        attended = F.scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2)
        change = F.linear(attended, *self._pair(f'{name}.attention.output.dense'))
        tokens = tokens + self._weights[f'{name}.layer_scale1.lambda1'] * change
        hidden = F.gelu(F.linear(self._norm(tokens, f'{name}.norm2'), *self._pair(f'{name}.mlp.fc1')))
        change = F.linear(hidden, *self._pair(f'{name}.mlp.fc2'))
        return tokens + self._weights[f'{name}.layer_scale2.lambda1'] * change

    @torch.no_grad()
    def __call__(self, images: Tensor) -> Tensor:
        """RGB in 0..1, (N, 3, H, W), to (N, D, h, w) on cells of about ``patch`` pixels that cover it exactly."""
        if self._weights['layernorm.weight'].device != images.device:
            self._weights = {key: value.to(images.device) for key, value in self._weights.items()}
        grid = [max(round(side / self.patch), 1) for side in images.shape[-2:]]
        tokens = self._embedded(images, grid)
        for index in range(self._depth):
            tokens = self._block(tokens, f'encoder.layer.{index}')
        return self._norm(tokens, 'layernorm')[:, 1:].mT.unflatten(2, grid)
