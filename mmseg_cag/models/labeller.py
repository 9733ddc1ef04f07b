"""From images to their two kinds of pseudo-label. Stored labels and a teacher's both come from here."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from mmseg.structures import SegDataSample
from torch import Tensor

from .. import equations
from ..equations.borders import thin_parts
from ..equations.selection import evenly
from ..equations.windows import Box
from ..records import Item
from .decoding import for_each_class
from .protocols import Agreement, Candidates, Smoothing, Views
from .segmentor import CAGSegmentor

_STRIP_RADIUS = 3


@dataclass
class Labeller:
    """Runs ``model``, in ``dtype`` if that is given, against the anchors that it holds."""

    model: CAGSegmentor
    dtype: torch.dtype | None = None
    views: Views | None = None
    smoothing: Smoothing | None = None
    upsample: int = 1
    consensus: Agreement | None = None
    centres: Tensor | None = None  # (C, D) or (C, K, D): label against these in place of the model's anchors
    guarded: Tensor | None = None  # from a Guard: which probability labels stay despite doubt
    correction: Callable[[Tensor, Tensor], Tensor] | None = None  # from colours and logits, what to add to the logits
    probability_rule: Callable[[Tensor, Tensor], Tensor] | None = None  # from logits and thresholds, in place of Eq. 7
    members: Sequence[str] | None = None  # of an ensemble, the networks to run; by default, all
    candidates: Candidates | None = None

    def images(self, item: Item, box: Box = (slice(None), slice(None))) -> Tensor:
        """A dataset's item, or a ``box`` of it, as a normalised batch of one."""
        pixels = item['inputs'][(..., *box)]
        batch = {'inputs': [pixels], 'data_samples': [SegDataSample()]}  # the item's would take its label map along
        return self.model.data_preprocessor(batch, training=False)['inputs'][..., : pixels.shape[1], : pixels.shape[2]]

    def levels(self, images: Tensor) -> Tensor:
        """Normalised images in 0..1, in the network's order of bands."""
        mean, std = self.model.input_scaling()
        return ((images * std + mean) / 255).clamp(0, 1)

    def colours(self, images: Tensor) -> Tensor:
        """Normalised images as RGB in 0..1."""
        levels = self.levels(images)
        return levels if getattr(self.model.data_preprocessor, 'channel_conversion', False) else levels.flip(1)

    def boxes(self, item: Item, most: int | None = None) -> list[Box]:
        """The item whole or, if it is too large for that, in tiles: all, or ``most`` spread evenly."""
        height, width = size = item['inputs'].shape[-2:]
        windows = self.model.windows(size)
        boxes = windows.tiles(size) if windows else [(slice(0, height), slice(0, width))]
        return [boxes[place] for place in evenly(len(boxes), most or len(boxes))]

    def tiles(self, item: Item, most: int | None = None) -> Iterator[tuple[Box, Tensor]]:
        """Each of :meth:`boxes`, with its pixels."""
        return ((box, self.images(item, box)) for box in self.boxes(item, most))

    def predicted_pieces(self, item: Item, size: Sequence[int]) -> Iterator[tuple[Box, Tensor]]:
        """Boxes that cover the item, each with the model's (C, h, w) logits. ``size`` is its ``ori_shape``."""
        model, working = self.model, item['inputs'].shape[-2:]

        def score(box: Box) -> Tensor:
            return model.inference(self.images(item, box), [{'ori_shape': size}])[0].float()

        windows, whole = model.windows(working), (slice(0, working[0]), slice(0, working[1]))
        for box, logits in windows.blend(score, working) if windows else [(whole, score(whole))]:
            yield box, for_each_class(model.heads[-1], logits)

    def padded(self, images: Tensor) -> Tensor:
        """The images, padded to a size that the network was trained for."""
        model = self.model
        wanted = getattr(model.data_preprocessor, 'test_cfg', None) or {}
        least = model.test_cfg['crop_size'] if (model.test_cfg or {}).get('mode') == 'slide' else (0, 0)
        padded = equations.pad_to(images, wanted.get('size_divisor') or 1, wanted.get('size') or least)
        return equations.pad_to(padded, model.stride(images.shape[1]))

    def _on_grid(self, images: Tensor) -> tuple[Tensor, Tensor, Sequence[int]]:
        """Features and logits of the :meth:`padded` images, and their size."""
        model, padded = self.model, self.padded(images)
        with torch.autocast(images.device.type, self.dtype) if self.dtype else contextlib.nullcontext():
            outputs = model.outputs_of(self.members, padded) if self.members else model.features_and_logits(padded)
        return *outputs, padded.shape[-2:]

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Features and logits on cells that cover exactly the images."""
        features, logits, padded = self._on_grid(images)
        size = images.shape[-2:]
        return equations.cut_back(features, padded, size), equations.cut_back(logits, padded, size)

    def logits(self, images: Tensor) -> Tensor:
        """At the images' size."""
        _, logits, padded = self._on_grid(images)
        full = F.interpolate(logits.float(), padded, mode='bilinear', align_corners=self.model.heads[-1].align_corners)
        return full[..., : images.shape[-2], : images.shape[-1]]

    def compare(self, features: Tensor, logits: Tensor) -> Tensor:
        """(N, 2C, h, w): the distance to each class, then the logits. One map, so that refiners treat both alike."""
        centres = self.model.anchors if self.centres is None else self.centres
        # Absent classes are masked last, since infinities do not survive averaging.
        distances = equations.anchor_distances(features, centres, torch.ones_like(self.model.anchor_present))
        return torch.cat([distances, logits.float()], dim=1)

    def _of_present_classes(self, logits: Tensor) -> Tensor:
        """A class without an anchor can never win."""
        return logits.masked_fill(~self.model.anchor_present[:, None, None], -torch.inf)

    def decide(self, compared: Tensor) -> tuple[Tensor, Tensor]:
        """Scores and classes, each (2, N, h, w): the margin with the nearest anchor, and the top probability."""
        distances, logits = compared.chunk(2, dim=1)
        if self.candidates is not None:
            distances = self.candidates(distances, self._of_present_classes(logits))
        scores, classes = equations.label_scores(distances, logits, self.model.anchor_present)
        return self.consensus(scores, classes) if self.consensus else scores, classes

    def assign(self, compared: Tensor, thresholds: Sequence[Tensor | float] | Tensor) -> Tensor:
        """(N, 2, h, w) labels, under each kind's threshold or thresholds by class."""
        scores, classes = self.decide(compared)
        kinds = zip(scores, classes, thresholds, strict=True)
        labels = torch.stack([equations.assign_labels(*kind) for kind in kinds], dim=1)
        if self.probability_rule is not None:
            labels[:, 1] = self.probability_rule(compared.chunk(2, dim=1)[1], torch.as_tensor(thresholds[1]))
        if self.guarded is not None:
            nearest, predicted = classes
            logits = self._of_present_classes(compared.chunk(2, dim=1)[1])
            runner_up = logits.scatter(1, predicted[:, None], -torch.inf).max(1)[1]
            contradicted = nearest != predicted
            rival = torch.where(contradicted, nearest, runner_up)
            kept = self.guarded[contradicted.long(), predicted, rival]
            if len(self.guarded) > 2:
                kept |= self.guarded[2, predicted, rival] & thin_parts(labels[:, 1] == equations.IGNORE, _STRIP_RADIUS)
            labels[:, 1] = torch.where(kept, predicted, labels[:, 1])
        return labels

    def _corrected(self, compared: Tensor, images: Tensor) -> Tensor:
        """Where the correction overturns the classifier, the anchors follow: they share its features, and its error."""
        assert self.correction is not None
        distances, logits = compared.chunk(2, dim=1)
        corrected = logits + self.correction(self.colours(images), logits)
        absent = ~self.model.anchor_present[:, None, None]
        before, after = (self._of_present_classes(maps).max(1, keepdim=True)[1] for maps in (logits, corrected))
        least, nearest = distances.masked_fill(absent, torch.inf).min(1, keepdim=True)
        swapped = distances.scatter(1, nearest, distances.gather(1, after)).scatter(1, after, least)
        return torch.cat([torch.where(before == after, distances, swapped), corrected], dim=1)

    def _refined(self, images: Tensor) -> Tensor:
        def one_view(view: Tensor) -> Tensor:
            features, logits, padded = self._on_grid(view)
            return equations.cut_back(self.compare(features, logits), padded, view.shape[-2:], self.upsample)

        compared = self.views(one_view, images) if self.views else one_view(images)
        compared = self._corrected(compared, images) if self.correction else compared
        return self.smoothing(compared, images) if self.smoothing else compared

    def scores(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """:meth:`decide` for one image, each as (2, h, w)."""
        scores, classes = self.decide(self._refined(images))
        return scores[:, 0], classes[:, 0]

    def labels(self, images: Tensor, thresholds: Tensor) -> Tensor:
        """uint8 (2, h, w) for one image, under ``thresholds`` of shape (2, classes)."""
        return self.assign(self._refined(images), thresholds)[0].byte()

    def label_item(self, item: Item, thresholds: Tensor) -> Tensor:
        """:meth:`labels` for a dataset's item of any size."""
        size = item['inputs'].shape[-2:]
        windows = self.model.windows(size)
        if windows is None:
            return self.labels(self.images(item), thresholds)

        def score(box: Box) -> Tensor:
            images = self.images(item, box)
            return F.interpolate(self._refined(images), images.shape[-2:], mode='bilinear')

        labels = torch.empty(2, *size, dtype=torch.uint8)
        for box, compared in windows.blend(score, size):
            labels[(..., *box)] = self.assign(compared, thresholds)[0].byte().cpu()
        return labels
