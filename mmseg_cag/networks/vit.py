"""DINOv2's transformer (Oquab et al., 2023), with low-rank adapters (Hu et al., 2021).

That of ``transformers`` takes 1.3 times as long in bfloat16 on a CPU and nearly a second more to import, and timm needs
a torchvision that was compiled for the installed torch.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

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


def _attention_by_head(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    """``scaled_dot_product_attention``, whose own kernel takes twice as long in bfloat16 on a CPU."""
    keys = keys - keys.mean(2, keepdim=True)  # softmax ignores the shift, and smaller scores round less
    heads = zip(*(role.flatten(0, 1) for role in (queries * _HEAD_WIDTH**-0.5, keys, values)), strict=True)
    return torch.stack([(query @ key.T).softmax(1) @ value for query, key, value in heads]).view(queries.shape)


class _Block(nn.Module):
    def __init__(self, shape: Shape, rank: int) -> None:
        super().__init__()
        width, self.gated, self.heads = shape.width, shape.gated, shape.width // _HEAD_WIDTH
        self.norm1, self.norm2 = nn.LayerNorm(width, 1e-6), nn.LayerNorm(width, 1e-6)
        self.qkv, self.merge = AdaptedLinear(width, 3 * width, rank), AdaptedLinear(width, width, rank)
        self.expand = AdaptedLinear(width, shape.hidden * (1 + shape.gated), rank)
        self.reduce = AdaptedLinear(shape.hidden, width, rank)
        self.scale1, self.scale2 = nn.Parameter(torch.ones(width)), nn.Parameter(torch.ones(width))

    def forward(self, tokens: Tensor, attention: Callable[..., Tensor] = F.scaled_dot_product_attention) -> Tensor:
        count, length = tokens.shape[:2]
        roles = self.qkv(self.norm1(tokens)).reshape(count, length, 3, self.heads, _HEAD_WIDTH).permute(2, 0, 3, 1, 4)
        attended = attention(roles[0], roles[1], roles[2]).transpose(1, 2).flatten(2)
        tokens = tokens + self.scale1 * self.merge(attended)
        hidden = self.expand(self.norm2(tokens))
        if self.gated:
            gate, value = hidden.chunk(2, dim=2)
            return tokens + self.scale2 * self.reduce(F.silu(gate) * value)
        return tokens + self.scale2 * self.reduce(F.gelu(hidden))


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

    def forward(self, images: Tensor, blocks: Sequence[int], bfloat16: bool = False) -> list[Tensor]:
        """The normalised outputs of ``blocks``, each (N, D, H / 14, W / 14). ``bfloat16`` is for a CPU's inference."""
        patches, side = self.patches(images), self.shape.places
        count, width, rows, columns = patches.shape
        trained = self.places[:, 1:].transpose(1, 2).reshape(1, self.shape.width, side, side)
        patches = patches + F.interpolate(trained, (rows, columns), mode='bicubic')
        first = (self.first + self.places[:, :1]).expand(count, -1, -1)
        tokens, outputs = torch.cat([first, patches.flatten(2).transpose(1, 2)], dim=1), []
        for index, block in enumerate(self.blocks[: max(blocks) + 1]):
            if bfloat16:
                with torch.autocast('cpu', torch.bfloat16):  # the sum of the residuals stays in float32
                    tokens = block(tokens, _attention_by_head)
            elif self.recompute and torch.is_grad_enabled():
                tokens = checkpoint(block, tokens, use_reentrant=False)
            else:
                tokens = block(tokens)
            if index in blocks:
                outputs.append(self.norm(tokens)[:, 1:].transpose(1, 2).reshape(count, width, rows, columns))
        return outputs


def shape_of(weights: Mapping[str, Tensor]) -> Shape:
    """Of published ``weights``. Raises ``KeyError`` for those of another network."""
    gated = 'encoder.layer.0.mlp.weights_out.weight' in weights
    width, hidden = weights[f'encoder.layer.0.mlp.{"weights_out" if gated else "fc2"}.weight'].shape
    depth = sum(key.endswith('.layer_scale1.lambda1') for key in weights)
    return Shape(width, depth, hidden, gated, round((weights['embeddings.position_embeddings'].shape[1] - 1) ** 0.5))
