"""Name the target images whose labels would help most, and write the model's own for people to correct."""

import json
import os
from pathlib import Path

import torch
from torch import Tensor

from .. import equations
from ..datasets.pseudo_label import build_target, relative_names
from ..datasets.union import SegDataset
from ..engine.labelling.passes import TILES_AN_IMAGE
from ..equations.grid import pixel_rows
from ..equations.selection import covering_choice, doubt
from ..errors import CAGError, config_key
from ..formats.annotations.labelme import labelme_page
from ..formats.images import preview
from ..models.labeller import Labeller
from ..progress import note, track
from ..report.pictures import encode
from ..storage.files import read_arrays, write_bytes
from ..storage.work_dir import WorkDir
from .predicting import Segmenter, load

_CELLS_AN_IMAGE, _ALL_CELLS, _KINDS = 2000, 200_000, 64


@torch.no_grad()
def _cells(segmenter: Segmenter, images: SegDataset) -> tuple[list[Tensor], list[Tensor], list[int]]:
    """For each image, a sample of its features, their predicted classes, and its pixels."""
    labeller, features, classes, areas = Labeller(segmenter.model), [], [], []
    wanted = min(max(_ALL_CELLS // len(images), 100), _CELLS_AN_IMAGE)
    for index in track(range(len(images)), len(images), 'Measuring the target', note):
        item, rows = images[index], []
        for _, tile in labeller.tiles(item, TILES_AN_IMAGE):
            own = pixel_rows(torch.cat(labeller.forward(tile), dim=1))[0]
            rows.append(own[torch.randperm(len(own), generator=torch.Generator().manual_seed(index))[:wanted]].cpu())
        sample = torch.cat(rows)
        features.append(sample[:, : -segmenter.model.num_classes])
        classes.append(sample[:, -segmenter.model.num_classes :].argmax(1))
        areas.append(item['inputs'][0].numel())
    return features, classes, areas


def _anchors(files: WorkDir, phase: str, cells: Tensor, classes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Those of the stage that is nearest to ``phase``; without one, the means of the predicted classes."""
    names = files.phases()
    place = names.index(phase) + 1 if phase in names else 0
    for name in (*names[place : place + 1], *names[:place][::-1]):
        if files.anchors(name).exists():
            stored = read_arrays(files.anchors(name))
            return torch.from_numpy(stored.get('modes', stored['anchors'])), torch.from_numpy(stored['present'])
    sums, counts = equations.class_sums(cells.T[None, :, :, None], classes[None, :, None], count)
    return equations.mean_anchors(sums[0], counts[0])


def _choose(segmenter: Segmenter, files: WorkDir, images: SegDataset, known: list[int], count: int) -> list[int]:
    features, classes, areas = _cells(segmenter, images)
    cells, predicted = torch.cat(features), torch.cat(classes)
    anchors, present = _anchors(files, segmenter.checkpoint.parent.name, cells, predicted, segmenter.model.num_classes)
    maps = cells.T[None, :, :, None]
    doubts = doubt(pixel_rows(equations.anchor_distances(maps, anchors, present))[0])
    # mIoU counts every class alike, so a small class's cells count for more.
    doubts = doubts / torch.bincount(predicted)[predicted].sqrt()
    kinds = (
        equations.anchor_distances(maps, equations.class_modes(cells, _KINDS), torch.ones(_KINDS).bool())
        .argmin(1)
        .flatten()
    )
    sizes = [len(own) for own in features]
    masses = torch.stack(
        [
            torch.zeros(_KINDS).index_add(0, kind, weight) * area / len(kind)
            for kind, weight, area in zip(kinds.split(sizes), doubts.split(sizes), areas, strict=True)
        ]
    )
    free = [index for index in range(len(images)) if index not in known]
    return [free[place] for place in covering_choice(masses[free], count, masses[known].sum(0))]


def suggest(
    work_dir: str | os.PathLike[str],
    count: int = 5,
    out: str | os.PathLike[str] | None = None,
    phase: str | None = None,
) -> list[Path]:
    """The chosen images, best first. Into ``out`` go a picture of each and its model-labelled labelme file."""
    if count < 1:
        raise CAGError(f'--count is {count}. Give 1 or more.')
    files, segmenter = WorkDir(work_dir), load(work_dir, phase)
    folder = files.root / 'suggested' if out is None else Path(out)
    if any(folder.rglob('*.json')):
        raise CAGError(f'{folder} already holds label files, which may have been corrected. Give another --out.')
    with config_key('target_dataloader.dataset'):
        target = build_target(segmenter.cfg.target_dataloader.dataset)
    images = target.images_only([segmenter.loader, *segmenter.steps])
    paths = [Path(images.get_data_info(index)['img_path']) for index in range(len(images))]
    if any(path.resolve().parent in (folder.resolve(), *folder.resolve().parents) for path in paths):
        raise CAGError(
            f'{folder} lies among the target images, where its pictures would be taken for more. Give another --out.'
        )
    names = [Path(name) for name in relative_names(list(map(str, paths)))]
    chosen = _choose(segmenter, files, images, list(target.known), count)
    for index in chosen:
        image, name = segmenter.read(paths[index]), names[index]
        picture = folder / name.with_suffix('.png')  # as the network sees it: labelme opens 8 bits and 3 bands
        write_bytes(picture, encode(preview(image), '.png'))
        page = labelme_page(segmenter.segment(image), segmenter.classes, picture.name)
        write_bytes(picture.with_suffix('.json'), json.dumps(page).encode())
    note(f'Their model-labelled outlines are in {folder}. Correct them in labelme, then pass it as --target-labels.')
    return [paths[index] for index in chosen]
