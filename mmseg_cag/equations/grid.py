"""Moving between label maps, feature maps and rows of pixels."""

import contextlib
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

IGNORE = 255


def resize_labels(labels: Tensor, size: Sequence[int]) -> Tensor:
    """Give each cell of a ``size`` grid the label under its centre."""
    for axis, cells in zip((-2, -1), size, strict=True):
        pixels = labels.shape[axis]
        if pixels != cells:
            centres = (2 * torch.arange(cells, device=labels.device) + 1) * pixels // (2 * cells)
            labels = labels.index_select(axis, centres)
    return labels


def corner_labels(labels: Tensor, size: Sequence[int]) -> Tensor:
    """Give each cell of a ``size`` grid the label at its top left corner, as the authors' code does."""
    for axis, cells in zip((-2, -1), size, strict=True):
        labels = labels.index_select(axis, torch.arange(cells, device=labels.device) * labels.shape[axis] // cells)
    return labels


def pixel_rows(maps: Tensor) -> Tensor:
    """(N, D, h, w) as float32 (N, h * w, D); no copy for float32 input."""
    return maps.float().flatten(2).transpose(1, 2)


def pad_to(images: Tensor, multiple: int, least: Sequence[int] = (0, 0), value: float = 0) -> Tensor:
    """Add ``value`` below and to the right, up to sides that reach ``least`` and divide by ``multiple``."""

    def missing(side: int, smallest: int) -> int:
        # While a model is traced for ONNX its sides are tensors, and no branch may depend on them.
        reached = side.clamp(min=smallest) if isinstance(side, Tensor) else max(side, smallest)
        return (reached + multiple - 1) // multiple * multiple - side

    rows, columns = map(missing, images.shape[-2:], least)
    return F.pad(images, (0, columns, 0, rows), value=value) if torch.jit.is_tracing() or rows or columns else images


def _select(maps: Tensor, axis: int, index: Tensor) -> Tensor:
    """``index_select`` along a negative ``axis``, without the slow change of layout where channels lie last."""
    if maps.ndim != 4 or maps.stride(1) != 1:
        return maps.index_select(axis, index)
    return maps.movedim(1, -1).index_select(axis - 1, index).movedim(-1, 1)


def _interpolate(maps: Tensor, axis: int, places: Tensor) -> Tensor:
    """Linearly along a negative ``axis``. It works in place, since a whole image's features take hundreds of MB."""
    first = places.floor().long()
    lower, upper = (_select(maps, axis, index) for index in (first, (first + 1).clamp(max=maps.shape[axis] - 1)))
    return upper.sub_(lower).mul_((places - first).view(-1, *[1] * (-1 - axis)).to(maps.dtype)).add_(lower)


def cut_back(maps: Tensor, padded: Sequence[int], size: Sequence[int], upsample: int = 1) -> Tensor:
    """Resample the maps of a ``padded`` image to cells, ``upsample`` times finer, that cover its first ``size``."""
    if upsample > 1:
        maps = F.interpolate(maps, scale_factor=upsample, mode='bilinear')
    for axis, whole, kept in zip((-2, -1), padded, size, strict=True):
        cells = maps.shape[axis]
        wanted, rest = divmod(kept * cells, whole)
        if not rest:
            maps = maps.narrow(axis, 0, wanted)
            continue
        centres = (torch.arange(wanted + 1, device=maps.device) + 0.5) * (kept * cells / whole / (wanted + 1)) - 0.5
        maps = _interpolate(maps, axis, centres.clamp_(0, cells - 1))
    return maps


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[object]:
    """A context in which matrix products on ``like``'s device keep their inputs' precision."""
    try:
        return torch.autocast(like.device.type, enabled=False)
    except RuntimeError:  # this torch has no autocast for the device, so there is nothing to switch off
        return contextlib.nullcontext()
