"""Write one ONNX file that goes from a file's own values to labels."""

import copy
import importlib.util
import inspect
import io
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..errors import CAGError
from ..formats.levels import EACH, PERCENTILES
from ..inference import predicted_logits
from ..models.decoding import for_each_class
from ..records import Settings, kind_of
from ..storage.files import FORMAT, write_bytes
from .exporting import with_adapters_folded
from .predicting import Segmenter

_OPSET = 17
# The checked sizes differ from the traced one in their proportions too, since a Resize may give those equal areas.
_TRACED_SIZE, _CHECKED_SIZES = (200, 264), ((251, 183), (150, 331))
_LEAST_AGREEMENT = 0.98  # on noise, where ties are many; a size that was traced as a constant gives far less


def _area_weights(length: Tensor, wanted: Tensor) -> Tensor:
    """(length, wanted): how much of each new pixel each old one covers."""
    step = length.float() / wanted.float()
    old, new = torch.arange(length).float()[:, None], torch.arange(wanted).float()[None] * step  # type: ignore[call-overload]
    return (torch.minimum(old + 1, new + step) - torch.maximum(old, new)).clamp(min=0) / step


def _pooling_weights(length: Tensor, cells: int) -> Tensor:
    """(length, cells): adaptive pooling gives each cell the mean of all the pixels that it touches."""
    pixel, cell = torch.arange(length)[:, None], torch.arange(cells)[None]  # type: ignore[call-overload]
    touched = (((pixel + 1) * cells > cell * length) & (pixel * cells < (cell + 1) * length)).float()
    return touched / touched.sum(0, keepdim=True)


def _pooled(input: Tensor, output_size: int | Sequence[int | None]) -> Tensor:
    rows, columns = (output_size,) * 2 if isinstance(output_size, int) else output_size
    if (rows, columns) == (1, 1):
        return input.mean((2, 3), keepdim=True)
    pooled = input if rows is None else _pooling_weights(torch.tensor(1) * input.shape[2], rows).T @ input
    return pooled if columns is None else pooled @ _pooling_weights(torch.tensor(1) * input.shape[3], columns)


def _attention(*args: Any, **kwargs: Any) -> tuple[Tensor, Tensor | None]:
    """``multi_head_attention_forward``, whose own reshapes are traced with the number of tokens as a constant."""
    given = SimpleNamespace(**inspect.signature(F.multi_head_attention_forward).bind(*args, **kwargs).arguments)
    unusual = ('bias_k', 'add_zero_attn', 'key_padding_mask', 'attn_mask', 'use_separate_proj_weight', 'static_k')
    if any(value is not None and value is not False for value in map(vars(given).get, unusual)):
        return F.multi_head_attention_forward(*args, **kwargs)
    width = given.embed_dim_to_check // given.num_heads
    biases = [None] * 3 if given.in_proj_bias is None else given.in_proj_bias.chunk(3)
    query, key, value = (
        F.linear(tokens, weight, bias).reshape(-1, tokens.shape[1], given.num_heads, width).permute(1, 2, 0, 3)
        for tokens, weight, bias in zip(args[:3], given.in_proj_weight.chunk(3), biases, strict=True)
    )
    weights = (query * width**-0.5 @ key.transpose(2, 3)).softmax(3)
    attended = (weights @ value).permute(2, 0, 1, 3).flatten(2)
    averaged = weights.mean(1) if vars(given).get('average_attn_weights', True) else weights
    return F.linear(attended, given.out_proj_weight, given.out_proj_bias), averaged


class _ForAnySize(TorchFunctionMode):
    """Replaces the functions that ONNX would take at one size only. PSPNet's pooling becomes two matrix products."""

    def __torch_function__(
        self, func: Callable[..., object], types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        replaced: dict[object, Callable[..., object]] = {
            F.adaptive_avg_pool2d: _pooled,
            F.multi_head_attention_forward: _attention,
        }
        return replaced.get(func, func)(*args, **(kwargs or {}))


def _neighbours(levels: Tensor, axis: int, wanted: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The two lines on either side of each new one, with their weights in 2048ths."""
    length = torch.ones_like(wanted) * levels.shape[axis]
    centres = ((torch.arange(wanted).double() + 0.5) * (length.double() / wanted.double()) - 0.5).float()  # type: ignore[call-overload]
    first = centres.floor()
    weight = ((centres - first) * 2048).round().int().view(-1, *[1] * (3 - axis))
    lines = (torch.minimum((first.long() + step).clamp(min=0), length - 1) for step in (0, 1))
    return list(zip((levels.index_select(axis, line) for line in lines), (2048 - weight, weight), strict=True))


def _bilinear(image: Tensor, size: list[Tensor]) -> Tensor:
    """In OpenCV's fixed-point steps. Plain rounding is a level off for one pixel in eight, which moves labels."""

    def shifted(values: Tensor, bits: int) -> Tensor:
        return torch.div(values, 2**bits, rounding_mode='trunc')

    (left, left_weight), (right, right_weight) = _neighbours(image.round().int(), 3, size[1])
    rows = shifted(left * left_weight + right * right_weight, 4)
    (upper, upper_weight), (lower, lower_weight) = _neighbours(rows, 2, size[0])
    return shifted(shifted(upper * upper_weight, 16) + shifted(lower * lower_weight, 16) + 2, 2).float()


def _fitted(sides: list[Tensor], box: list[Tensor]) -> list[Tensor]:
    """mmcv's ``keep_ratio``, with its rounding."""
    factor = torch.minimum(torch.maximum(*box) / torch.maximum(*sides), torch.minimum(*box) / torch.minimum(*sides))
    return [(side * factor + 0.5).floor() for side in sides]


def _spread(images: Tensor) -> Tensor:
    """(2, bands): the range of a batch, which is taken to be one volume's slices."""
    values = images.transpose(0, 1).flatten(1).sort(1)[0]
    ends = values.index_select(1, (torch.tensor(PERCENTILES).double() / 100 * (values.shape[1] - 1)).round().long()).T
    return torch.stack([ends[0], torch.maximum(ends[1], ends[0] + 1e-6)])


class _WholeModel(nn.Module):
    """What :class:`Segmenter` does, on tensors. While it is traced, an image's sides are tensors too."""

    def __init__(self, segmenter: Segmenter, resize: Settings | None, probabilities: bool) -> None:
        super().__init__()
        self.temperature = segmenter.reviewer.temperature if probabilities else None
        assert segmenter.reading is not None
        self.model = with_adapters_folded(copy.deepcopy(segmenter.model))
        for member in self.model.members.values():
            member.channels_last = False
        self.reading, self.bands, self.resize = segmenter.reading, segmenter.bands, resize
        self.model.stride(self.bands)  # which is measured once, and must not be traced

    def _levels(self, image: Tensor) -> Tensor:
        taken = self.reading.indices(max(self.reading.bands or [self.bands]), False, 'The input')
        image = image.index_select(1, torch.tensor(taken) % image.shape[1])  # one band serves as grey
        if self.reading.value_range is not None or self.reading.own_range == EACH:
            ranges = _spread(image) if self.reading.own_range == EACH else torch.tensor(self.reading.value_range).T
            low, high = ranges[0, :, None, None], ranges[1, :, None, None]
            scaled = ((image - low) * (255 / (high - low))).round().clamp(0, 255)
            image = torch.where(image.abs() < torch.inf, scaled, torch.zeros_like(scaled))
        return image.flip(1) if self.bands == 3 and not self.model.data_preprocessor.channel_conversion else image

    def _resized(self, image: Tensor, resize: Settings) -> Tensor:
        sides = [torch.ones((), dtype=torch.float64) * side for side in image.shape[2:]]
        if resize.get('scale') is not None:
            box = [torch.tensor(float(side), dtype=torch.float64) for side in np.broadcast_to(resize['scale'], 2)[::-1]]
        else:
            factors = np.broadcast_to(resize['scale_factor'], 2)[::-1].tolist()
            box = [(side * factor + 0.5).floor() for side, factor in zip(sides, factors, strict=True)]
        size = [side.long() for side in (_fitted(sides, box) if resize.get('keep_ratio') else box)]
        if resize.get('interpolation') == 'area':
            shrunk = _area_weights(sides[0].long(), size[0]).T @ image @ _area_weights(sides[1].long(), size[1])
            return shrunk.round()
        return _bilinear(image, size)

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        model, levels = self.model, self._levels(image)
        mean, std = model.input_scaling()
        inputs = ((levels if self.resize is None else self._resized(levels, self.resize)) - mean) / std
        with _ForAnySize():
            logits = for_each_class(model.heads[-1], predicted_logits(model, inputs))
        logits = F.interpolate(logits, image.shape[2:], mode='bilinear', align_corners=model.align_corners)
        return logits.argmax(1), *([] if self.temperature is None else [(logits / self.temperature).softmax(1)])


def _resize_of(segmenter: Segmenter) -> Settings | None:
    steps = [step for step in segmenter.steps if kind_of(step) != 'PackSegInputs']
    plain = [
        step
        for step in steps
        if kind_of(step) == 'Resize' and step.get('interpolation', 'bilinear') in ('bilinear', 'area')
    ]
    odd = [step for step in steps if step not in plain[:1]]
    if segmenter.reading is None:
        odd.append(segmenter.loader)
    if odd:
        raise CAGError(f'The step {kind_of(odd[0])} of the test pipeline cannot go into ONNX. Export without --onnx.')
    if segmenter.own_steps:
        own = f'{type(segmenter.model).__name__}.{segmenter.own_steps[0]}'
        raise CAGError(f'{own} cannot go into ONNX. Move what it does into encode_decode, or export without --onnx.')
    if segmenter.model.slides:
        raise CAGError("model.test_cfg.mode is 'slide', but ONNX takes images whole. Export a config with 'whole'.")
    return plain[0] if plain else None


def _noise(segmenter: Segmenter, size: tuple[int, int]) -> np.ndarray:
    """(bands, height, width) blotches across the range of the values that the model reads."""
    assert segmenter.reading is not None
    count, pairs = max(segmenter.reading.bands or [segmenter.bands]), segmenter.reading.value_range
    cells = torch.rand(1, count, 9, 9, generator=torch.Generator().manual_seed(0))
    blotches = F.interpolate(cells, size, mode='bilinear')[0].numpy()
    low, high = (np.min(pairs), np.max(pairs)) if pairs else (0, 255)
    return (low + blotches * (high - low)).astype(np.float32 if pairs or segmenter.reading.own_range else np.uint8)


def _verify(segmenter: Segmenter, content: bytes) -> None:
    """A size that was traced as a constant may give wrong labels and no error, so no file is written untried."""
    import onnxruntime

    agreement = 1.0
    try:
        session = onnxruntime.InferenceSession(content, providers=['CPUExecutionProvider'])
        for count, size in enumerate(_CHECKED_SIZES, 1):
            images = [np.roll(_noise(segmenter, size), 40 * turn, 2) for turn in range(count)]
            labels = session.run(None, {'image': np.stack(images).astype(np.float32)})[0]
            wanted = [segmenter.predict(image.transpose(1, 2, 0)) for image in images]
            agreement = min(agreement, float((labels == np.stack(wanted)).mean()))
    except Exception as error:  # onnxruntime's errors have no common base
        raise CAGError(f'This network does not run in ONNX at other sizes ({error}). Export without --onnx.') from error
    if agreement < _LEAST_AGREEMENT:
        raise CAGError(f'In ONNX this network keeps only {agreement:.0%} of its labels. Export without --onnx.')


def export_onnx(segmenter: Segmenter, out: Path, probabilities: bool = False) -> Path:
    segmenter, path = segmenter.with_one_pipeline(), out / 'model.onnx'
    if path.exists():
        raise CAGError(f'{out} already holds a model.onnx. Give another --out, or remove it.')
    if not all(map(importlib.util.find_spec, ('onnx', 'onnxruntime'))):
        raise CAGError('--onnx needs the `onnx` extra. Run: pip install onnx onnxruntime')
    import onnx

    resize, file = _resize_of(segmenter), io.BytesIO()
    example = torch.from_numpy(_noise(segmenter, _TRACED_SIZE)[None]).float()
    axes = {'image': {0: 'N', 1: 'bands', 2: 'H', 3: 'W'}, 'labels': {0: 'N', 1: 'H', 2: 'W'}}
    axes.update({'probabilities': {0: 'N', 2: 'H', 3: 'W'}} if probabilities else {})
    # The tracing exporter needs no further package, and is in every torch that is supported.
    options = {'dynamo': False} if 'dynamo' in inspect.signature(torch.onnx.export).parameters else {}
    try:
        with warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter('ignore')  # of sizes that become constants; _verify finds those that matter
            whole = _WholeModel(segmenter, resize, probabilities).cpu().eval()
            torch.onnx.export(
                whole, (example,), file, input_names=['image'], output_names=list(axes)[1:], dynamic_axes=axes,  # type: ignore[arg-type]
                opset_version=_OPSET, **options,  # type: ignore[arg-type]
            )  # fmt: skip
    except RuntimeError as error:
        raise CAGError(
            f'This network cannot go into ONNX ({str(error).splitlines()[0]}). Export without --onnx.'
        ) from error
    graph = onnx.load_from_string(file.getvalue())
    details = {'mmseg_cag_format': FORMAT, 'classes': segmenter.classes, 'palette': segmenter.palette}
    onnx.helper.set_model_props(graph, {key: json.dumps(value, ensure_ascii=False) for key, value in details.items()})
    content = graph.SerializeToString()
    _verify(segmenter, content)
    write_bytes(path, content)
    return path
