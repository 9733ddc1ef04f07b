"""Segment images with the model in a work dir, or in a ``.cag`` file."""

import contextlib
import copy
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from mmengine.dataset import Compose, pseudo_collate
from mmengine.device import get_device
from mmseg.registry import TRANSFORMS
from torch import Tensor

from ..datasets.chosen_scales import target_profiles
from ..datasets.profiles import Profile, nearest_profile, rescaled
from ..datasets.union import members, prediction_steps
from ..engine.assessment.review import Review, Reviewer
from ..equations import IGNORE
from ..equations.windows import Box
from ..errors import CAGError
from ..formats.images import read_gaps, read_image, slices_of
from ..formats.kinds.video import VIDEOS
from ..formats.levels import Raster, Reading
from ..formats.names import split_ending, split_slice
from ..formats.volumes import open_volume
from ..inference import TiledModel, predicted_pieces
from ..methods.cag.segmentor import CAGSegmentor
from ..models.decoding import for_each_class
from ..planning.given_model import reading_of
from ..records import Item, Settings, kind_of
from ..storage.trained_model import TrainedModel
from .trained import build_model, overridden_methods

# mmseg's methods around the network. The way through an image in pieces stands in for them.
_AROUND_THE_NETWORK = {'val_step', 'forward', 'predict', 'inference', 'slide_inference', 'postprocess_result'}
Piece = tuple[Box, Tensor, np.ndarray]  # its logits for every class, and its labels


def _resized(logits: Tensor, size: Sequence[int], model: CAGSegmentor) -> Tensor:
    if logits.shape[1:] == tuple(size):
        return logits
    return F.interpolate(logits[None], tuple(size), mode='bilinear', align_corners=model.align_corners)[0]


def _classes_at(logits: Tensor, size: Sequence[int], model: CAGSegmentor) -> np.ndarray:
    """The best class of (C, h, w) ``logits`` at another size, one class at a time so that memory stays small."""
    if logits.shape[1:] == tuple(size):
        return logits.max(0)[1].byte().cpu().numpy()
    best = logits.new_full(tuple(size), -torch.inf)
    classes = torch.zeros_like(best, dtype=torch.uint8)
    for index, scores in enumerate(logits):
        scores = _resized(scores[None], size, model)[0]
        classes.masked_fill_(scores > best, index)
        torch.maximum(best, scores, out=best)
    return classes.cpu().numpy()


@torch.no_grad()
def _pieces(model: CAGSegmentor, item: Item, size: Sequence[int]) -> Iterator[Piece]:
    """Boxes that cover an image of ``size``. A large one's logits keep the working scale."""
    working = item['inputs'].shape[-2:]
    is_small = max(size[0] * size[1], working.numel()) <= model.whole_pixels
    for box, logits in predicted_pieces(model, working, partial(TiledModel(model).images, item)):
        rows, columns = (
            slice(round(span.start * full / side), round(span.stop * full / side))
            for span, full, side in zip(box, size, working, strict=True)
        )
        if rows.stop > rows.start and columns.stop > columns.start:
            logits = for_each_class(model.heads[-1], logits[0].float())
            logits = _resized(logits, size, model) if is_small else logits
            yield (
                (rows, columns),
                logits,
                _classes_at(logits, (rows.stop - rows.start, columns.stop - columns.start), model),
            )


@torch.no_grad()
def _as_in_validation(model: CAGSegmentor, item: Item, size: Sequence[int]) -> Iterator[Piece]:
    """The image as one piece. Its labels are the model's own, which need not be the best of its logits."""
    (result,), head = model.val_step(pseudo_collate([item])), model.heads[-1]
    if 'seg_logits' not in result:
        raise CAGError(f'{type(model).__name__} predicts no seg_logits. Give them beside pred_sem_seg, as mmseg does.')
    logits = result.seg_logits.data.float()
    logits = for_each_class(head, logits.logit(1e-6) if head.out_channels == 1 else logits)  # mmseg took its sigmoid
    yield (slice(0, size[0]), slice(0, size[1])), logits, result.pred_sem_seg.data[0].byte().cpu().numpy()


def _checked_array(image: np.ndarray, name: str) -> np.ndarray:
    pixels = np.asarray(image)
    if pixels.ndim not in (2, 3) or not pixels.size or pixels.dtype.kind not in 'uif':
        raise CAGError(f'{name} is {pixels.dtype} of shape {pixels.shape}. Give (height, width, bands) of numbers.')
    return np.atleast_3d(pixels)


def _without_flips(steps: Sequence[Settings]) -> Compose:
    """Labels must lie on the image as it was given."""
    return Compose([step for step in steps if kind_of(step) != 'RandomFlip'])


class Segmenter:
    """A trained model with the steps that prepare its images. ``mmseg_cag.load`` makes one."""

    def __init__(self, trained: TrainedModel, scale: float | None = None) -> None:
        if scale is not None and not 0 < scale <= 16:
            raise CAGError(f'--scale is {scale}. Give a factor above 0, and at most 16.')
        self.model: CAGSegmentor = build_model(trained).to(get_device())
        self.trained = replace(trained, weights={})  # the model has them now, and two copies would double the memory
        self.cfg, self._usual_scale = trained.cfg, scale is None
        self.model.use_fast_paths()
        self.own_steps = sorted(overridden_methods(self.model) & _AROUND_THE_NETWORK)
        self.loader, *steps = prediction_steps(self.cfg)
        self.steps: list[Settings] = [step for step in steps if not kind_of(step).startswith('Load')]
        if scale is not None:
            self.steps = [{'type': 'Resize', 'scale_factor': float(scale), 'keep_ratio': True}] + [
                step for step in self.steps if 'Resize' not in kind_of(step)
            ]
        self.reading, self.profiles = reading_of(self.loader), target_profiles(self.cfg)
        self._pipeline = _without_flips(self.steps)
        self._general: Segmenter | None = None  # of one that is for a certain image: the one that it was made from
        self.classes: list[str] = trained.metainfo['classes']
        self.palette: list[list[int]] = trained.metainfo['palette']

    @property
    def bands(self) -> int:
        mean = self.model.input_scaling()[0]
        return (
            len(mean) if isinstance(mean, Tensor) and len(mean) > 1 else self.cfg.model.backbone.get('in_channels', 3)
        )

    @property
    def preparation(self) -> list[object]:
        """All that decides how images reach the network, for the origin of what is made with it."""
        several = [profile.settings for profile in self.profiles] if len(self.profiles) > 1 else []
        return [self.loader, self.steps, *several]

    def for_image(self, image: np.ndarray | str | os.PathLike[str]) -> 'Segmenter':
        """The same model, with the scale and the range of values of a file, or of an array of its values."""
        general = self._general or self
        if isinstance(image, (str, os.PathLike)):
            path = os.fspath(image)
            number = general._folder_of(path)
            profile = self.profiles[nearest_profile(self.profiles, path) if number is None else number]
            scale = profile.scale_of(path) if self._usual_scale else 1
        else:
            pixels = _checked_array(image, 'The array')
            profile = self.profiles[nearest_profile(self.profiles, Raster(pixels, pixels.shape[2] in (3, 4)))]
            scale = profile.scale if self._usual_scale else 1
        if scale == 1 and profile.reading is None:
            return general
        other = copy.copy(general)
        loader = general.loader if profile.reading is None else {'type': 'LoadAnyImage', **profile.reading}
        other.loader, *other.steps = rescaled([loader, *general.steps], scale, self.bands)
        other.reading, other._pipeline, other._general = reading_of(loader), _without_flips(other.steps), general
        return other

    def with_one_pipeline(self, like: str | os.PathLike[str] | None = None) -> 'Segmenter':
        """For an export that treats all images alike: as it does the file ``like``, if the target's folders differ."""
        if like is None:
            if any(profile.scale != 1 or profile.reading is not None for profile in self.profiles):
                raise CAGError(
                    "The target's folders differ in scale or in their range of values, and this export holds one of "
                    'each. Name an image of the kind that it is for with --like, or export NAME.cag, which holds all.'
                )
            return self
        if not os.path.exists(like):
            raise CAGError(f'--like is {like}, which does not exist. Give an image of the target.')
        own = copy.copy(self.for_image(like))
        own.cfg, own.profiles = copy.deepcopy(self.cfg), [Profile()]
        own.cfg.test_pipeline = [own.loader, *own.steps[:-1], {'type': 'LoadAnnotations'}, own.steps[-1]]
        return own

    def _folder_of(self, path: str) -> int | None:
        """The profile of the target folder that a file lies in."""
        loader = self.cfg.get('target_dataloader') if len(self.profiles) > 1 else None
        for settings in (member.settings for member in members(loader['dataset'])) if loader else ():
            if Path(path).parent.resolve().is_relative_to(settings['data_prefix']['img_path']):
                return settings.get('profile')
        return None

    def read(self, image: np.ndarray | str | os.PathLike[str], name: str = 'The array') -> np.ndarray:
        """A file, or an array of its values, as the network's pipeline takes it."""
        if isinstance(image, (str, os.PathLike)):
            name = os.fspath(image)
            pixels = (
                np.atleast_3d(TRANSFORMS.build(dict(self.loader))({'img_path': name})['img'])
                if self.reading is None
                else read_image(name, self._for_deep_values(self.reading))
            )
        else:
            pixels = _checked_array(image, name)
            if self.reading is not None:
                pixels = self._for_deep_values(self.reading).levels(Raster(pixels, pixels.shape[2] in (3, 4)), name)
        if pixels.shape[2] != self.bands:
            raise CAGError(f'{name} has {pixels.shape[2]} bands, but the model takes {self.bands}. Bands come last.')
        return pixels

    def _for_deep_values(self, reading: Reading) -> Reading:
        """A model that has seen only 8 bits has no range for more, and 12 bits would be nearly black in that of 16."""
        lacks_range = self.cfg.get('target_bits') == 8 and not (reading.value_range or reading.own_range)
        return replace(reading, own_range='outliers') if lacks_range else reading

    def prepared(self, pixels: np.ndarray) -> Item:
        """What :meth:`read` gave, at the working scale."""
        return self._pipeline({'img': pixels, 'img_shape': pixels.shape[:2], 'ori_shape': pixels.shape[:2]})

    def segment(self, pixels: np.ndarray) -> np.ndarray:
        """The labels of what :meth:`read` gave."""
        return self.analyse(pixels)[0]

    def is_volume(self, path: str) -> bool:
        return self.reading is not None and split_slice(path)[1] is None and slices_of(path, self.reading) != [path]

    def gaps(self, path: str) -> np.ndarray | None:
        """Where a file holds no data."""
        return None if self.reading is None else read_gaps(path, self.reading)

    def analyse(
        self,
        pixels: np.ndarray,
        gaps: np.ndarray | None = None,
        probabilities: np.ndarray | None = None,
        reviewed: bool = False,
    ) -> tuple[np.ndarray, Review | None]:
        """:meth:`segment`, with 255 in the ``gaps``. It fills any (C, H, W) ``probabilities``, with NaN there."""
        model, labels, item = self.model, np.empty(pixels.shape[:2], np.uint8), self.prepared(pixels)
        with self.reviewer.watching() if reviewed else contextlib.nullcontext() as watch:
            for box, logits, classes in (_as_in_validation if self.own_steps else _pieces)(model, item, labels.shape):
                labels[box] = classes
                if probabilities is not None:
                    softened = _resized(logits, labels[box].shape, model) / self.reviewer.temperature
                    probabilities[(..., *box)] = softened.softmax(0).cpu().numpy()
                if watch is not None:
                    watch.add(logits, labels[box])
            review = watch.review() if watch else None
        if gaps is not None:
            labels[gaps] = IGNORE
            if probabilities is not None:
                probabilities[:, gaps] = np.nan
        return labels, review

    @cached_property
    def reviewer(self) -> Reviewer:
        """From what the run has left beside the checkpoint, if anything."""
        return self._general.reviewer if self._general else Reviewer.of(self.model, self.trained)

    def predict(self, image: np.ndarray | str | os.PathLike[str], probabilities: bool = False) -> np.ndarray:
        """uint8 class indices at the image's size, and 255 where it has no data. An array is (height, width) or
        (height, width, bands), as RGB. A volume's file gives (planes, height, width), in the order that it is stored.

        With ``probabilities`` it gives those instead, as float32 with the classes first.
        """
        path = os.fspath(image) if isinstance(image, (str, os.PathLike)) else None
        if path is not None and split_ending(path)[1].lower() in VIDEOS:
            raise CAGError(f'{path} is a video. Give its frames as arrays, or use `mmseg-cag predict`.')
        if path is not None and self.is_volume(path):
            stacked = np.stack([self.predict(name, probabilities) for name in slices_of(path)], axis=-3)
            return open_volume(path).as_stored(stacked)
        own = self.for_image(image)
        pixels = own.read(image)
        gaps = own.gaps(path) if path else own._array_gaps(np.atleast_3d(np.asarray(image)))
        wanted = np.empty((self.model.num_classes, *pixels.shape[:2]), np.float32) if probabilities else None
        labels, _ = own.analyse(pixels, gaps, wanted)
        return labels if wanted is None else wanted

    def _array_gaps(self, values: np.ndarray) -> np.ndarray | None:
        return self.reading.gaps(Raster(values, values.shape[2] in (3, 4)), 'The array') if self.reading else None
