"""Segment images with the model in a work dir."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from mmengine.config import Config
from mmengine.dataset import Compose, pseudo_collate
from mmengine.device import get_device
from mmseg.registry import TRANSFORMS
from torch import Tensor

from ..datasets.union import Settings, kind_of, prediction_steps
from ..equations.windows import Box
from ..errors import CAGError
from ..formats.images import read_image
from ..formats.levels import Raster, Reading
from ..models import CAGSegmentor
from ..models.labeller import Labeller
from ..models.segmentor import WHOLE_PIXELS
from .trained import load_config, load_model, trained_files


def _classes_at(logits: Tensor, size: Sequence[int], model: CAGSegmentor) -> np.ndarray:
    """The best class of (C, h, w) ``logits`` at another size, one class at a time so that memory stays small."""
    if len(logits) == 1:
        logits = torch.cat([torch.full_like(logits, model.heads[-1].threshold).logit(), logits])
    best = logits.new_full(tuple(size), -torch.inf)
    classes = torch.zeros_like(best, dtype=torch.uint8)
    for index, own in enumerate(logits):
        own = F.interpolate(own[None, None], tuple(size), mode='bilinear', align_corners=model.align_corners)[0, 0]
        classes.masked_fill_(own > best, index)
        torch.maximum(best, own, out=best)
    return classes.cpu().numpy()


@torch.no_grad()
def segment(model: CAGSegmentor, pipeline: Compose, image: np.ndarray) -> np.ndarray:
    """Class indices at the size of ``image``, which is as :func:`read_image` gives it."""
    size = image.shape[:2]
    item = pipeline({'img': image, 'img_shape': size, 'ori_shape': size})
    working = item['inputs'].shape[-2:]
    if max(size[0] * size[1], working.numel()) <= WHOLE_PIXELS:
        return model.test_step(pseudo_collate([item]))[0].pred_sem_seg.data[0].byte().cpu().numpy()

    def score(box: Box) -> Tensor:
        return model.inference(Labeller(model).images(item, box), [{'ori_shape': size}])[0]

    labels, windows = np.empty(size, np.uint8), model.windows(working)
    whole = (slice(0, working[0]), slice(0, working[1]))
    for box, logits in windows.blend(score, working) if windows else [(whole, score(whole))]:
        spans = zip(box, size, working, strict=True)
        part = labels[
            tuple(slice(round(span.start * full / side), round(span.stop * full / side)) for span, full, side in spans)
        ]
        if part.size:
            part[:] = _classes_at(logits, part.shape, model)
    return labels


def reading_of(loader: Settings) -> Reading | None:
    """``None`` for a loader of the user's own, or one that asks mmcv for another form of image."""
    if kind_of(loader) not in ('LoadImageFromFile', 'LoadAnyImage') or loader.get('color_type', 'color') != 'color':
        return None
    return Reading.from_config(loader.get('bands'), loader.get('value_range'))


class Segmenter:
    """A trained model with the steps that prepare its images. :func:`load` makes one."""

    def __init__(self, cfg: Config, checkpoint: Path, scale: float | None = None) -> None:
        if scale is not None and not 0 < scale <= 16:
            raise CAGError(f'--scale is {scale}. Give a factor above 0, and at most 16.')
        self.cfg, self.checkpoint = cfg, checkpoint
        self.model: CAGSegmentor = load_model(cfg, checkpoint).to(get_device())
        self.model.use_fast_paths()
        self.loader, *steps = prediction_steps(cfg)
        self.steps: list[Mapping[str, Any]] = [step for step in steps if not kind_of(step).startswith('Load')]
        if scale is not None:
            self.steps = [{'type': 'Resize', 'scale_factor': scale, 'keep_ratio': True}] + [
                step for step in self.steps if 'Resize' not in kind_of(step)
            ]
        self.reading, self._pipeline = reading_of(self.loader), Compose(self.steps)
        self.classes: list[str] = list(self.model.dataset_meta.get('classes', ()))
        self.palette: list[list[int]] = self.model.dataset_meta.get('palette', [])

    @property
    def bands(self) -> int:
        mean = self.model.input_scaling()[0]
        return (
            len(mean) if isinstance(mean, Tensor) and len(mean) > 1 else self.cfg.model.backbone.get('in_channels', 3)
        )

    def read(self, image: np.ndarray | str | os.PathLike[str], name: str = 'The array') -> np.ndarray:
        """A file, or an array of its values, as the network's pipeline takes it."""
        if isinstance(image, (str, os.PathLike)):
            name = os.fspath(image)
            own = self.reading is None
            pixels = (
                np.atleast_3d(TRANSFORMS.build(dict(self.loader))({'img_path': name})['img'])
                if own
                else read_image(name, self.reading)
            )
        else:
            pixels = np.asarray(image)
            if pixels.ndim not in (2, 3) or not pixels.size or pixels.dtype.kind not in 'uif':
                raise CAGError(
                    f'{name} is {pixels.dtype} of shape {pixels.shape}. Give (height, width, bands) of numbers.'
                )
            pixels = np.atleast_3d(pixels)
            if self.reading is not None:
                pixels = self.reading.levels(Raster(pixels, colour=pixels.shape[2] in (3, 4)), name)
        if pixels.shape[2] != self.bands:
            raise CAGError(f'{name} has {pixels.shape[2]} bands, but the model takes {self.bands}. Bands come last.')
        return pixels

    def segment(self, pixels: np.ndarray) -> np.ndarray:
        """The labels of what :meth:`read` gave."""
        return segment(self.model, self._pipeline, pixels)

    def predict(self, image: np.ndarray | str | os.PathLike[str]) -> np.ndarray:
        """uint8 class indices at the image's size. An array is (height, width) or (height, width, bands), as RGB."""
        return self.segment(self.read(image))


def load(work_dir: str | os.PathLike[str], phase: str | None = None, scale: float | None = None) -> Segmenter:
    """The model of ``phase``, by default the one that the run chose. ``scale`` replaces the working scale."""
    config, checkpoint = trained_files(Path(work_dir), phase)
    return Segmenter(load_config(config), checkpoint, scale)
