"""DINOv2's transformer (Oquab et al., 2023), with low-rank adapters (Hu et al., 2021)."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from . import cpu_kernels

PATCH, _HEAD_WIDTH = 14, 64
# From the names in Hugging Face's files to ours.
_NAMES = {
    'embeddings.patch_embeddings.projection': 'patches',
    'embeddings.position_embeddings': 'places',
    'embeddings.cls_token': 'first',
    'encoder.layer': 'blocks',
    'attention.output.dense': 'merge',
    'attention.attention.query': 'qkv',
    'layer_scale1.lambda1': 'scale1',
    'layer_scale2.lambda1': 'scale2',
    'mlp.fc1': 'expand',
    'mlp.weights_in': 'expand',
    'mlp.fc2': 'reduce',
    'mlp.weights_out': 'reduce',
    'layernorm': 'norm',
}


@dataclass(frozen=True)
class Shape:
    width: int
    depth: int
    hidden: int
    gated: bool = False  # SwiGLU in place of GELU
    places: int = 37  # along a side of the grid that the position embedding was trained on


class AdaptedLinear(nn.Linear):
    """``W x + b``, plus ``up @ down @ x`` while it has an adapter."""

    def __init__(self, inputs: int, outputs: int, rank: int) -> None:
        super().__init__(inputs, outputs)
        self.rank = rank
        if rank:
            self.adapter_down = nn.Parameter(torch.randn(rank, inputs) / inputs**0.5)
            self.adapter_up = nn.Parameter(torch.zeros(outputs, rank))

    def reset_parameters(self) -> None:
        """They are always loaded, and drawing the largest network's would take many seconds."""
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)

    def forward(self, tokens: Tensor) -> Tensor:
        plain = super().forward(tokens)
        return plain + F.linear(F.linear(tokens, self.adapter_down), self.adapter_up) if self.rank else plain

    @torch.no_grad()
    def fold(self) -> None:
        if self.rank:
            self.weight += self.adapter_up @ self.adapter_down
            del self.adapter_up, self.adapter_down
            self.rank = 0


class _Block(nn.Module):
    def __init__(self, shape: Shape, rank: int) -> None:
        super().__init__()
        width, self.gated, self.heads = shape.width, shape.gated, shape.width // _HEAD_WIDTH
        self.norm1, self.norm2 = nn.LayerNorm(width, 1e-6), nn.LayerNorm(width, 1e-6)
        self.qkv, self.merge = AdaptedLinear(width, 3 * width, rank), AdaptedLinear(width, width, rank)
        self.expand = AdaptedLinear(width, shape.hidden * (1 + shape.gated), rank)
        self.reduce = AdaptedLinear(shape.hidden, width, rank)
        self.scale1, self.scale2 = nn.Parameter(torch.ones(width)), nn.Parameter(torch.ones(width))

    def forward(self, tokens: Tensor) -> Tensor:
        count, length = tokens.shape[:2]
        roles = self.qkv(self.norm1(tokens)).reshape(count, length, 3, self.heads, _HEAD_WIDTH).permute(2, 0, 3, 1, 4)
        attended = F.scaled_dot_product_attention(roles[0], roles[1], roles[2]).transpose(1, 2).flatten(2)
        tokens = tokens + self.scale1 * self.merge(attended)
        hidden = self.expand(self.norm2(tokens))
        if self.gated:
            gate, value = hidden.chunk(2, dim=2)
            return tokens + self.scale2 * self.reduce(F.silu(gate) * value)
        return tokens + self.scale2 * self.reduce(F.gelu(hidden))


class _FrozenBlock:
    """A block without adapters, for inference with ``cpu_kernels``. The sum of the residuals stays in float32."""

    def __init__(self, block: _Block, kind: str) -> None:
        def layer(linear: nn.Linear, scale: Tensor, gelu: bool = False) -> Callable[[Tensor], Tensor]:
            return cpu_kernels.linear(linear.weight, linear.bias, kind, gelu, scale)

        ones = torch.ones_like(block.scale1)
        self.qkv = layer(block.qkv, torch.cat([ones * _HEAD_WIDTH**-0.5, ones, ones]))
        self.expand = layer(block.expand, torch.ones_like(block.expand.bias), gelu=True)
        self.merge, self.reduce = layer(block.merge, block.scale1), layer(block.reduce, block.scale2)
        self.attention = cpu_kernels.plain_attention if kind == 'int8' else cpu_kernels.attention
        self.block = block

    def __call__(self, tokens: Tensor) -> Tensor:
        block, rows = self.block, tokens.flatten(0, 1)
        roles = self.qkv(block.norm1(rows)).view(*tokens.shape[:2], 3, block.heads, _HEAD_WIDTH)
        rows = rows + self.merge(torch.cat([self.attention(window) for window in roles]))
        return rows.add_(self.reduce(self.expand(block.norm2(rows)))).view(tokens.shape)


class _FrozenBlocks(dict):
    """By kind of kernel and version of the weights. A copy starts empty, since packed weights cannot be copied."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


class Transformer(nn.Module):
    """Only its adapters train, if it has any. ``recompute`` trades a second forward pass for memory."""

    def __init__(self, shape: Shape, rank: int = 0, recompute: bool = False) -> None:
        super().__init__()
        self.shape, self.recompute = shape, recompute
        self.patches = nn.Conv2d(3, shape.width, PATCH, PATCH)
        self.places = nn.Parameter(torch.zeros(1, 1 + shape.places**2, shape.width))
        self.first = nn.Parameter(torch.zeros(1, 1, shape.width))
        self.blocks = nn.ModuleList(_Block(shape, rank) for _ in range(shape.depth))
        self.norm = nn.LayerNorm(shape.width, 1e-6)
        self._frozen_blocks = _FrozenBlocks()
        for name, weight in self.named_parameters():
            weight.requires_grad_('adapter_' in name)

    def load_published(self, weights: Mapping[str, Tensor]) -> None:
        """``weights`` as Hugging Face has them."""
        state = {name: value for name, value in self.state_dict().items() if 'adapter_' in name}
        for key, value in weights.items():
            if '.query.' in key:
                value = torch.cat([weights[key.replace('query', role)] for role in ('query', 'key', 'value')])
            if not re.search(r'\.key\.|\.value\.|mask_token', key):
                state[re.sub('|'.join(map(re.escape, _NAMES)), lambda name: _NAMES[name[0]], key)] = value
        self.load_state_dict(state)

    def drop_packed_weights(self) -> None:
        """``cpu_kernels`` work on a copy of the weights, which is made again when it is needed."""
        self._frozen_blocks.clear()

    def _blocks(self, kernels: str) -> Sequence[Callable[[Tensor], Tensor]]:
        if kernels == cpu_kernels.EXACT:
            return list(self.blocks)
        key = kernels, tuple((weight.data_ptr(), weight._version) for weight in self.blocks.parameters())
        if key not in self._frozen_blocks:
            self.drop_packed_weights()
            self._frozen_blocks[key] = [_FrozenBlock(block, kernels) for block in self.blocks]  # type: ignore[arg-type]
        return self._frozen_blocks[key]

    def forward(self, images: Tensor, blocks: Sequence[int], kernels: str = cpu_kernels.EXACT) -> list[Tensor]:
        """The normalised outputs of ``blocks``, each (N, D, H / 14, W / 14). Only exact ``kernels`` give gradients."""
        patches, side = self.patches(images), self.shape.places
        count, width, rows, columns = patches.shape
        trained = self.places[:, 1:].transpose(1, 2).reshape(1, self.shape.width, side, side)
        patches = patches + F.interpolate(trained, (rows, columns), mode='bicubic')
        first = (self.first + self.places[:, :1]).expand(count, -1, -1)
        tokens, outputs = torch.cat([first, patches.flatten(2).transpose(1, 2)], dim=1), []
        for index, block in enumerate(self._blocks(kernels)[: max(blocks) + 1]):
            again = self.recompute and torch.is_grad_enabled()
            tokens = checkpoint(block, tokens, use_reentrant=False) if again else block(tokens)
            if index in blocks:
                outputs.append(self.norm(tokens)[:, 1:].transpose(1, 2).reshape(count, width, rows, columns))
        return outputs


def shape_of(weights: Mapping[str, Tensor]) -> Shape:
    """Of published ``weights``. Raises ``KeyError`` for those of another network."""
    gated = 'encoder.layer.0.mlp.weights_out.weight' in weights
    width, hidden = weights[f'encoder.layer.0.mlp.{"weights_out" if gated else "fc2"}.weight'].shape
    depth = sum(key.endswith('.layer_scale1.lambda1') for key in weights)
    return Shape(width, depth, hidden, gated, round((weights['embeddings.position_embeddings'].shape[1] - 1) ** 0.5))
