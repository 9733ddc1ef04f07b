"""Run a model on a dataset's items: whole where they are small enough, and otherwise in tiles."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from mmseg.models import EncoderDecoder
from mmseg.structures import SegDataSample
from torch import Tensor

from ..equations.selection import evenly
from ..equations.windows import Box
from ..records import Item
from .logits import Padding, run_padded


@dataclass
class TiledModel:
    """Runs ``model``, in ``dtype`` if that is given."""

    model: EncoderDecoder
    dtype: torch.dtype | None = None
    members: Sequence[str] | None = None  # of an ensemble, the networks to run; by default, all

    def images(self, item: Item, box: Box = (slice(None), slice(None))) -> Tensor:
        """A dataset's item, or a ``box`` of it, as a normalised batch of one."""
        pixels = item['inputs'][(..., *box)]
        batch = {'inputs': [pixels], 'data_samples': [SegDataSample()]}  # the item's would take its label map along
        return self.model.data_preprocessor(batch, training=False)['inputs'][..., : pixels.shape[1], : pixels.shape[2]]

    def levels(self, images: Tensor) -> Tensor:
        """Normalised images in 0..1, in the network's order of bands."""
        mean, std = self.model.input_scaling()
        return ((images * std + mean) / 255).clamp(0, 1)

    def boxes(self, item: Item, most: int | None = None) -> list[Box]:
        """The item whole or, if it is too large for that, in tiles: all, or ``most`` spread evenly."""
        height, width = size = item['inputs'].shape[-2:]
        windows = self.model.windows(size)
        boxes = windows.tiles(size) if windows else [(slice(0, height), slice(0, width))]
        return [boxes[place] for place in evenly(len(boxes), most or len(boxes))]

    def tiles(self, item: Item, most: int | None = None) -> Iterator[tuple[Box, Tensor]]:
        """Each of :meth:`boxes`, with its pixels."""
        return ((box, self.images(item, box)) for box in self.boxes(item, most))

    def outputs(self, images: Tensor) -> tuple[tuple[Tensor, Tensor], Padding]:
        """Features and logits of the padded images."""
        model = self.model

        def network(padded: Tensor) -> tuple[Tensor, Tensor]:
            with torch.autocast(padded.device.type, self.dtype) if self.dtype else contextlib.nullcontext():
                return model.outputs_of(self.members, padded) if self.members else model.features_and_logits(padded)

        return run_padded(model, images, network)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Features and logits on cells that cover exactly the images."""
        (features, logits), padding = self.outputs(images)
        return padding.on_cells(features), padding.on_cells(logits)

    def logits(self, images: Tensor) -> Tensor:
        """At the images' size."""
        (_, logits), padding = self.outputs(images)
        return padding.on_pixels(logits)
