"""The README's picture: validation images of finished runs, before and after adapting."""

import argparse
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

import mmseg_cag
from mmseg_cag.equations.selection import evenly
from mmseg_cag.formats.images import preview
from mmseg_cag.report.pictures import encode, overlay

from .shift_data import find_shifts

_SIZE = (240, 192)
_TITLES = ('source', 'target', 'pretrain', 'chosen', 'true labels')


def main(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument('--work-dir', type=Path, default=Path('work_dirs/shifts'))
    parser.add_argument('--shifts', nargs='+', default=['nuclei', 'dubai'], help='whose licences allow a picture')
    parser.add_argument('--out', type=Path, default=Path('docs/shifts.jpg'))
    args = parser.parse_args(words)
    shifts = find_shifts()
    header = np.full((26, len(_TITLES) * (_SIZE[0] + 4), 3), 255, np.uint8)
    for column, title in enumerate(_TITLES):
        cv2.putText(header, title, (column * (_SIZE[0] + 4) + 4, 18), cv2.FONT_HERSHEY_SIMPLEX, 0.55, (0, 0, 0))
    rows = [header]
    for name in args.shifts:
        shift, run = shifts[name], args.work_dir / name / 'adapt/seed0'
        before, after = mmseg_cag.load(run, 'pretrain'), mmseg_cag.load(run)
        # The middle file of each folder, and not the best one.
        source, path, truth = (
            files[evenly(len(files), 1)[0]]
            for files in (
                sorted(folder.iterdir()) for folder in (shift.source.images, shift.val.images, shift.val.labels)
            )
        )
        image = preview(after.read(path))
        maps = (before.predict(path), after.predict(path), np.array(Image.open(truth)))
        cells = [preview(after.read(source)), image, *(overlay(image, labels, after.palette) for labels in maps)]
        small = [cv2.resize(cell, _SIZE, interpolation=cv2.INTER_AREA) for cell in cells]
        rows.append(np.hstack([np.pad(cell, ((2, 2), (2, 2), (0, 0)), constant_values=255) for cell in small]))
    args.out.write_bytes(encode(np.vstack(rows), '.jpg'))
