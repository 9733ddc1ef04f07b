"""Holds some of the source out, and gathers each phase's evidence for the expected score."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import torch
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS
from torch import Tensor

from ... import equations
from ...datasets.target import relative_names
from ...equations.agreement import best_temperature
from ...equations.selection import evenly
from ...errors import CAGError, DamagedFileError
from ...formats.images import preview
from ...formats.names import split_slice
from ...models.segmentor import UDASegmentor
from ...storage.checkpoints import load_network, read_checkpoint, weights_digest
from ...storage.files import read_arrays, write_arrays
from ...storage.work_dir import INITIAL, WorkDir
from ..passes import labels_in
from ..recovery.data_changes import HELD_OUT
from ..recovery.ranks import log, main_only
from ..running.domains import Domains
from .estimate import Expectation, expect
from .evidence import read_evidence, source_only_evidence
from .measurement import FINAL, Measurement, Prediction, Tile, distance_from, grid_for, is_independent, on_grid
from .weighting import EnsembleWeightHook

_HELD_SHARE, _HELD_VOLUME_SHARE = 0.1, 0.25
_ANCHORS, _PHOTO_SIDE = 64, 384


def choose_held_out(paths: Sequence[str], pixels: np.ndarray, most: int) -> list[int]:
    """Up to ``most`` files, and a tenth of the images. A volume goes whole, and no class loses half of its pixels."""
    files = defaultdict(list)
    for index, path in enumerate(paths):
        files[split_slice(path)[0]].append(index)
    groups = [group for group in files.values() if pixels[group].any()]
    wanted = int(len(groups) * _HELD_SHARE)
    if len(files) < len(paths):
        wanted = max(wanted, min(int(len(groups) * _HELD_VOLUME_SHARE), 1))
    held: list[int] = []
    for place in evenly(len(groups), min(wanted, most)):
        if (2 * pixels[held + groups[place]].sum(0) <= pixels.sum(0)).all():
            held += groups[place]
    return held


@HOOKS.register_module()
class AssessmentHook(Hook):
    """With it, a run says how good its model is likely to be, and its probabilities are calibrated.

    Args:
        images: How many target images are looked at.
        held_out: The most source images, or volumes, that are kept from training to calibrate on.
        independent: ``False`` where the members learnt labels that one of them made. There is then no expected score.
    """

    priority = 'HIGHEST'  # it takes its images before another hook picks from the rest

    def __init__(self, images: int = 24, held_out: int = 10, independent: bool = True) -> None:
        if not (isinstance(images, int) and isinstance(held_out, int) and images >= 1 and held_out >= 0):
            raise CAGError('default_hooks.assessment needs whole numbers: images of 1 or more, held_out of 0 or more.')
        self.images, self.held_out, self.independent = images, held_out, independent
        self._held: list[int] = []

    def before_train(self, runner: Runner) -> None:
        self.choose_images(runner)

    def choose_images(self, runner: Runner) -> None:
        domains = runner.train_loop.domains
        paths = [domains.source.get_data_info(index)['img_path'] for index in range(len(domains.source))]
        pixels = domains.source_pixels
        held = domains.assign('source', HELD_OUT, lambda: choose_held_out(paths, pixels, self.held_out))
        if held:
            domains.source_pool = sorted(set(range(len(paths))) - set(held))
            log(f'{len(held)} source images are held out of training, to calibrate on.')
        self._held = [held[place] for place in evenly(len(held), self.held_out)]

    def knows(self, files: WorkDir, name: str) -> bool:
        try:
            return bool(read_arrays(files.assessment(name)))
        except DamagedFileError:
            return False

    @main_only
    def after_phase(self, runner: Runner, name: str) -> None:
        loop = runner.train_loop
        model, domains = loop.model, loop.domains
        target, held = self._measure(loop.measurement, domains)
        samples, weights = {FINAL: (target, held)}, model.member_weights.tolist()
        # Before the first phase the added members have learnt nothing, unless the run begins with a stage.
        if self.independent and is_independent(model) and (name != INITIAL or loop.phases[0].stage > 0):
            samples |= dict.fromkeys(model.members, (target, held))
        elif name == INITIAL and loop.files.source_only.exists():
            # The given networks have taught each other, so the target is shown to them as they were before that.
            with _weights_from(loop.files.source_only, model):
                samples |= dict.fromkeys(model.members, self._measure(loop.measurement, domains))
                hooks = [hook for hook in runner.hooks if isinstance(hook, EnsembleWeightHook)]
                weights = (hooks[0] if hooks else EnsembleWeightHook()).weights(loop.measurement, domains)
        arrays, temperatures = _familiar([seen.cells for seen in (*target, *held)]), {}
        for member, (on_target, on_held) in samples.items():
            arrays[f'target_{member}'] = torch.stack([seen.logits[member] for seen in on_target]).half().numpy()
            if on_held:
                logits = torch.stack([seen.logits[member] for seen in on_held])
                labels = torch.cat([seen.labels for seen in on_held])
                arrays.update({f'held_{member}': logits.half().numpy(), 'held_labels': labels.byte().numpy()})
                temperatures[member] = best_temperature(logits, labels)
        for place, seen in enumerate(target):
            arrays.update({f'photo_{place}': seen.photo, f'drawn_{place}': seen.drawn})
        names = relative_names(
            [domains.target.get_data_info(index)['img_path'] for index in range(len(domains.target))]
        )
        write_arrays(
            loop.files.assessment(name),
            {**arrays, 'places': np.array([seen.place for seen in target])},
            weights=weights_digest(model, model.predicting_keys()),
            classes=domains.classes,
            source=(domains.source_pixels.sum(0) / domains.source_pixels.sum()).tolist(),
            names=[names[seen.place[0]] for seen in target],
            temperatures=temperatures,
            members=list(model.members),
            trust=weights[1] if len(weights) == 2 else weights[1:] or 0.5,  # the stored name of added_weights
            labelled=bool(domains.target.known),
            adapted=name.startswith('stage'),
        )

    def _measure(self, measurement: Measurement, domains: Domains) -> tuple[list['_Seen'], list['_Seen']]:
        """Of the target's sample, and of the held-out source."""
        shown = domains.assign('target', 'assessment', lambda: domains.target_sample(self.images), self.images)
        with measurement.tiles(domains.whole_target, shown or (), self.images, 'Assessment') as tiles:
            target = [_see(tile, measurement.plain(tile)) for tile in tiles]
        with measurement.tiles(domains.whole_source, self._held, self.held_out, 'Held-out source') as tiles:
            return target, [_see(tile, measurement.plain(tile)) for tile in tiles]

    def expectation(self, files: WorkDir, name: str) -> Expectation:
        return expect(read_evidence(files, name), source_only_evidence(files))

    def pass_sizes(self, domains: Domains) -> dict[str, int]:
        return {'Assessment': min(self.images, domains.pool_sizes[1]), 'Held-out source': len(self._held)}


@contextlib.contextmanager
def _weights_from(checkpoint: Path, model: UDASegmentor) -> Iterator[None]:
    before = {key: value.detach().cpu().clone() for key, value in model.state_dict().items()}
    try:
        load_network(model, read_checkpoint(checkpoint), checkpoint)
        yield
    finally:
        model.load_state_dict(before)


@dataclass(frozen=True)
class _Seen:
    """An image, or a tile of a scene."""

    place: tuple[int, ...]  # its index, top, bottom, left and right
    logits: dict[str, Tensor]  # on the grid
    labels: Tensor  # (1, h, w) on the grid; empty for the target
    cells: Tensor
    photo: np.ndarray  # a JPEG's bytes
    drawn: np.ndarray  # the prediction at the photo's size


def _see(tile: Tile, prediction: Prediction) -> _Seen:
    item, box, model = tile.item, tile.box, prediction.model
    logits = {name: prediction.on_cells(name) for name in (*model.members, FINAL)}
    grid, labelled = grid_for(model.num_classes), 'gt_sem_seg' in item['data_samples']
    size = [max(round(side * _PHOTO_SIDE / max(prediction.size)), 1) for side in prediction.size]
    photo = cv2.resize(
        preview(item['inputs'][(..., *box)].permute(1, 2, 0).numpy()), size[::-1], interpolation=cv2.INTER_AREA
    )
    return _Seen(
        tile.place,
        {name: on_grid(maps, grid).clamp(-1e4, 1e4) for name, maps in logits.items()},
        equations.resize_labels(labels_in(item, box), grid).long() if labelled else torch.empty(0),
        prediction.features,
        cv2.imencode('.jpg', photo[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 85])[1],
        on_grid(logits[FINAL], size).max(0)[1].byte().numpy(),
    )


def _familiar(cells: Sequence[Tensor]) -> dict[str, np.ndarray]:
    """Anchors of all that these images show, and how far each image is from the anchors of the other half."""

    def anchors(part: Sequence[Tensor]) -> Tensor:
        return equations.class_modes(torch.cat([rows[:: max(len(rows) // 400, 1)] for rows in part]), _ANCHORS)

    def distances() -> Iterator[float]:
        for first in (0, 1) if len(cells) > 1 else ():
            others = anchors(cells[1 - first :: 2])
            yield from (distance_from(others, rows) for rows in cells[first::2])

    return {'anchors': anchors(cells).numpy(), 'distances': np.array(list(distances()))}
