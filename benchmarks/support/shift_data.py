"""The shifts that accuracy.py runs: what `mmseg-cag init` is told of each, and nothing else."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

STREET_CLASSES = ('sky', 'building', 'pole', 'road', 'sidewalk', 'tree', 'sign', 'fence', 'car', 'pedestrian')
_CARLA_IDS = ('0', '1+11', '5', '6+7', '8', '9', '12', '2', '10', '4')


@dataclass(frozen=True)
class Split:
    images: Path
    labels: Path
    classes: Sequence[str]
    ignore: Sequence[str] = ()


@dataclass(frozen=True)
class Shift:
    name: str
    source: Split
    target: Split  # its labels serve the ceiling and the few-label runs alone
    val: Split
    label_channel: int | None = None

    def flags(self) -> list[str]:
        words = ['--source-images', self.source.images, '--source-labels', self.source.labels]
        words += [
            '--target-images',
            self.target.images,
            '--val-images',
            self.val.images,
            '--val-labels',
            self.val.labels,
        ]
        words += ['--classes', *self.source.classes, '--val-classes', *self.val.classes]
        for flag, values in (('--ignore', self.source.ignore), ('--val-ignore', self.val.ignore)):
            words += [flag, *values] if values else []
        words += [] if self.label_channel is None else ['--label-channel', str(self.label_channel)]
        return list(map(str, words))

    def on_true_labels(self) -> 'Shift':
        return replace(self, source=self.target)


def folder_shift(folder: Path) -> Shift:
    """``classes.txt``, and ``source``, ``target`` and ``val``, each with ``images`` and ``labels``."""
    folder = folder.resolve()
    splits = (
        Split(folder / name / 'images', folder / name / 'labels', [str(folder / 'classes.txt')])
        for name in ('source', 'target', 'val')
    )
    return Shift(folder.name, *splits)  # type: ignore[arg-type]


def reversed_shift(shift: Shift, folder: Path) -> Shift:
    """From the target to the source, of whose images a third, and at most 24, are held out for scoring."""
    pairs = list(zip(*(sorted(path.iterdir()) for path in (shift.source.images, shift.source.labels)), strict=True))
    step = max(3, -(-len(pairs) // 24))
    for index, pair in enumerate(pairs):
        for kind, path in zip(('images', 'labels'), pair, strict=True):
            link = folder / ('target' if index % step else 'val') / kind / path.name
            link.parent.mkdir(parents=True, exist_ok=True)
            if not link.exists():
                link.symlink_to(path)
    target, val = (
        replace(shift.source, images=folder / name / 'images', labels=folder / name / 'labels')
        for name in ('target', 'val')
    )
    return replace(shift, name=folder.name, source=shift.target, target=target, val=val)


def find_shifts() -> dict[str, Shift]:
    """Each folder under ``$CAG_DATA/shifts``, and CARLA to CamVid if it is there."""
    root = Path(os.environ.get('CAG_DATA') or 'data').resolve()
    shifts = [folder_shift(path.parent) for path in sorted(root.glob('shifts/*/classes.txt'))]
    if (root / 'carla').is_dir():
        ids = [f'{name}={values}' for name, values in zip(STREET_CLASSES, _CARLA_IDS, strict=True)]
        target, val = (
            Split(root / 'camvid' / name, root / 'camvid' / f'{name}annot', STREET_CLASSES, ['10', '11'])
            for name in ('train', 'val')
        )
        shifts.append(Shift('camvid', Split(root / 'carla/images', root / 'carla/labels', ids, ['3']), target, val, 0))
    return {shift.name: shift for shift in shifts}
