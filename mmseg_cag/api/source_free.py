"""Without the source, the target stands in for it, model-labelled in the view that the model knows best."""

import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .. import equations
from ..datasets.content import in_content_order
from ..datasets.union import SegDataset
from ..equations.selection import evenly
from ..errors import CAGError
from ..formats.kinds.video import VIDEOS
from ..formats.labels import resize_map
from ..formats.names import split_slice
from ..formats.volumes import open_volume
from ..inference.logits import Padding, run_padded
from ..methods.cag.labeller import Labeller
from ..models.familiar_view import ImageView, familiar_view
from ..progress import note, track
from ..records import NewSettings, Stored
from ..storage.checkpoints import weights_digest
from ..storage.files import read_arrays, write_bytes
from .predicting import Segmenter

_CROPS, _CROP_SIDE = 24, 128
_CLEAR_MARGIN = 0.5  # of the anchors' spacing


def _crops(labeller: Labeller, target: SegDataset) -> Tensor:
    random, items = np.random.default_rng(0), evenly(len(target), _CROPS)
    crops = []
    for item in map(target.__getitem__, items):
        for _ in range(_CROPS // len(items)):
            corner = [random.integers(max(side - _CROP_SIDE, 0) + 1) for side in item['inputs'].shape[-2:]]
            rows, columns = (slice(start, start + _CROP_SIDE) for start in corner)
            crops.append(labeller.images(item, (rows, columns)))
    height, width = (min(crop.shape[axis] for crop in crops) for axis in (2, 3))
    return torch.cat([crop[..., :height, :width] for crop in crops])


def _stored_anchors(segmenter: Segmenter) -> Stored | None:
    """An ``anchors.npz`` that was made from these very weights, in the checkpoint's folder or one beside it."""
    folder, weights = segmenter.trained.checkpoint.parent, weights_digest(segmenter.model)
    for path in (*folder.glob('anchors.npz'), *sorted(folder.parent.glob('stage*/anchors.npz'))):
        stored = read_arrays(path)
        if stored['origin']['weights'] == weights:
            note(f'Using the source anchors in {path}.')
            return stored
    return None


@dataclass
class _AveragingLabeller(Labeller):
    view: ImageView = ImageView()
    mirror: bool = False

    def outputs(self, images: Tensor) -> tuple[tuple[Tensor, Tensor], Padding]:
        """A model file has a correction but not its answers, so the new run can only learn it from these labels."""
        (features, logits), padding = super().outputs(images)
        if (correction := self.model.correction) is not None:
            corrected = run_padded(self.model, images, lambda padded: correction(self.model, padded))[0]
            logits = F.interpolate(corrected, logits.shape[2:], mode='bilinear', align_corners=self.model.align_corners)
        return (features, logits), padding

    def compare_images(self, images: Tensor) -> Tensor:
        compare, images = super().compare_images, self.view(self.model, images)
        return (compare(images) + compare(images.flip(3)).flip(3)) / 2 if self.mirror else compare(images)


def _whole_files(paths: Sequence[str], most: int) -> dict[str, list[int]]:
    """The indices of about ``most`` images, by file. A volume is labelled whole, or not at all."""
    files = defaultdict(list)
    for index, path in enumerate(paths):
        files[split_slice(path)[0]].append(index)
    names = list(files)
    chosen = [names[at] for at in evenly(len(names), -(-most * len(names) // len(paths)))]
    return {name: sorted(files[name], key=paths.__getitem__) for name in chosen}


@torch.no_grad()
def write_model_labels(
    segmenter: Segmenter, target: SegDataset, folder: Path, most: int, mirror: bool
) -> tuple[NewSettings, bool]:
    """Label up to ``most`` images into ``folder``. Returns the dataset's arguments, and whether the view is new."""
    model, stored = segmenter.model, _stored_anchors(segmenter)
    root = Path(target.data_prefix['img_path'])  # type: ignore[attr-defined]
    labeller, target = _AveragingLabeller(model, upsample=2, mirror=mirror), in_content_order(target)
    labeller.view = view = familiar_view(model, _crops(labeller, target))
    note(f'The target is model-labelled from this view: {view.name}.')
    thresholds = torch.zeros(2, model.num_classes, device=model.anchors.device)
    model.anchor_present.fill_(True)  # with anchors of 0 no margin passes, so none speaks against a label
    if stored is not None:
        model.set_anchors(torch.from_numpy(stored['anchors']), torch.from_numpy(stored['present']))
        labeller.centres = torch.from_numpy(stored.get('modes', stored['anchors'])).to(model.anchors)
        thresholds[0] = _CLEAR_MARGIN * equations.anchor_spacing(model.anchors, model.anchor_present)
    shutil.rmtree(folder, ignore_errors=True)

    def labels_of(index: int) -> np.ndarray:
        item = target[index]
        by_anchor, labels = labeller.label_item(item, thresholds).cpu().numpy()
        # A pixel keeps its label, so that class shares stay true, unless a source anchor is clearly against it.
        labels = np.where((by_anchor == equations.IGNORE) | (by_anchor == labels), labels, np.uint8(equations.IGNORE))
        return resize_map(labels, item['data_samples'].ori_shape)

    paths = [target.get_data_info(index)['img_path'] for index in range(len(target))]
    for file in track(files := _whole_files(paths, most), len(files), 'Labelling the target', note):
        name, maps = Path(file).relative_to(root), (labels_of(index) for index in files[file])
        if split_slice(paths[files[file][0]])[1] is None:
            write_bytes(folder / name.with_suffix('.png'), cv2.imencode('.png', next(maps))[1].tobytes())
        elif name.suffix.lower() in VIDEOS:
            raise CAGError(f'{file}: without the source, a video cannot be the target. Save its frames as images.')
        else:
            open_volume(file).write_labels(folder / name, maps, segmenter.palette)
    options = {'partial': True, 'label_suffix': '', 'ignore_values': [equations.IGNORE]}
    return options, view.name != ImageView().name
