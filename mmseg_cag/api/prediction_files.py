"""Segment a file or folder of images and videos into an output folder, going on where an earlier call stopped."""

import contextlib
import json
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from ..datasets.union import members
from ..errors import CAGError
from ..formats.images import preview
from ..formats.kinds import tiff
from ..formats.limits import check_extent
from ..formats.listing import EXTENSIONS, PREDICTION_FOLDERS, PREDICTIONS_MARKER, list_pictures, without_masks
from ..progress import note, track
from ..report.pictures import encode, overlay
from ..storage.checkpoints import weights_digest
from ..storage.files import FORMAT, PARTIAL_SUFFIX, atomic_write, digest, write_bytes
from .predicting import Segmenter

VIDEOS = frozenset('.mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .wmv'.split())
_OVERLAY_SIDE = 8192  # a larger scene's overlay is shrunk: viewers and JPEG have limits


@dataclass
class Outcome:
    written: int = 0
    kept: int = 0
    faults: list[str] = field(default_factory=list)


def _write_labels(path: Path, labels: np.ndarray, palette: list[list[int]]) -> None:
    indexed = Image.fromarray(labels)
    indexed.putpalette([level for rgb in palette for level in rgb])
    with atomic_write(path, durable=False) as file:
        indexed.save(file, 'PNG', bits=8)


def _predict_image(segmenter: Segmenter, path: Path, out: Path, stem: str) -> list[str]:
    """Returns the files that it wrote, below ``out``."""
    image = segmenter.read(path)
    labels, written = segmenter.segment(image), [f'labels/{stem}.png', f'overlays/{stem}.jpg']
    _write_labels(out / written[0], labels, segmenter.palette)
    step = -(-max(labels.shape) // _OVERLAY_SIDE)
    shown = overlay(preview(image[::step, ::step]), labels[::step, ::step], segmenter.palette)
    write_bytes(out / written[1], encode(shown, '.jpg'), False)
    if tags := tiff.georeference(str(path)):
        written.append(f'labels/{stem}.tif')
        with atomic_write(out / written[2], durable=False) as file:
            tiff.write_labels(file, labels, segmenter.palette, tags)
    return written


def _predict_video(segmenter: Segmenter, path: Path, out: Path, stem: str) -> list[str]:
    capture, writer = cv2.VideoCapture(str(path.resolve())), None
    final = out / f'overlays/{stem}.mp4'
    partial = final.with_name(f'.{final.stem}{PARTIAL_SUFFIX}.mp4')  # OpenCV picks the container by the ending
    expected, rate, count = int(capture.get(cv2.CAP_PROP_FRAME_COUNT)), capture.get(cv2.CAP_PROP_FPS), 0
    try:
        for frame in track(_frames(capture), max(expected, 1), path.name, note):
            check_extent(path, *frame.shape)
            image = segmenter.read(frame[..., ::-1], str(path))
            labels = segmenter.segment(image)
            _write_labels(out / f'labels/{stem}/{count:06}.png', labels, segmenter.palette)
            if writer is None:
                final.parent.mkdir(parents=True, exist_ok=True)
                codec = cv2.VideoWriter.fourcc(*'mp4v')
                writer = cv2.VideoWriter(str(partial.resolve()), codec, rate if rate > 0 else 25, labels.shape[::-1])
                if not writer.isOpened():
                    raise CAGError(f'Cannot write {final}. Check the folder, and that OpenCV was built with FFmpeg.')
            writer.write(np.ascontiguousarray(overlay(preview(image), labels, segmenter.palette)[..., ::-1]))
            count += 1
        if writer is None:
            raise CAGError(f'{path}: truncated, damaged or not a video that OpenCV reads. Replace or remove it.')
        writer.release()
        os.replace(partial, final)
    finally:
        capture.release()
        partial.unlink(missing_ok=True)
    if count < 0.9 * expected - 1:  # containers only estimate their length
        raise CAGError(f'{path}: only {count} of its {expected} frames could be read, and were written. Replace it.')
    return [f'overlays/{stem}.mp4', f'labels/{stem}/{count - 1:06}.png']


def _frames(capture: cv2.VideoCapture) -> Iterator[np.ndarray]:
    while (result := capture.read())[0]:
        yield result[1]


def _inputs(segmenter: Segmenter, images: Path, out: Path, faults: list[str]) -> tuple[Path, list[str]]:
    if images.is_file():
        return images.parent, [images.name]
    if not images.is_dir():
        raise CAGError(f'{images} does not exist. Give an image, a video or a folder of them.')
    names = list_pictures(images, faults, skip=out, extensions=EXTENSIONS | VIDEOS)
    for key in ('train_dataloader', 'target_dataloader', 'val_dataloader'):
        for member in members(segmenter.cfg[key]['dataset']) if segmenter.cfg.get(key) else ():
            if member.settings.get('data_prefix', {}).get('img_path') == str(images.resolve()):
                names = without_masks(names, member.settings.get('mask_words', ()))
    return images, names


def _recorded(marker: Path) -> dict[str, dict]:
    """The marker holds a line of JSON for each finished file. One that a kill cut short is passed over."""
    records = {}
    for line in marker.read_bytes().splitlines() if marker.exists() else ():
        with contextlib.suppress(ValueError, KeyError, TypeError):
            record = json.loads(line)
            records[record['stem']] = {'origin': record['origin'], 'files': list(record['files'])}
    return records


def predict_files(segmenter: Segmenter, images: Path, out: Path) -> Outcome:
    outcome, marker = Outcome(), out / PREDICTIONS_MARKER
    root, names = _inputs(segmenter, images, out, outcome.faults)
    if not marker.exists() and any((out / name).exists() for name in PREDICTION_FOLDERS):
        raise CAGError(f'{out} already has labels or overlays that are not predictions. Give another --out.')
    done, stems = _recorded(marker), Counter(Path(name).with_suffix('') for name in names)
    maker = [weights_digest(segmenter.model), segmenter.loader, segmenter.steps, segmenter.cfg.model]
    out.mkdir(parents=True, exist_ok=True)
    with open(marker, 'a') as log:
        for name in track(names, len(names), 'Predicting', note):
            path, short = root / name, Path(name).with_suffix('')
            stem = str(short) if stems[short] == 1 else name
            try:
                status = path.stat()
                origin = digest([maker, path.resolve(), status.st_size, status.st_mtime_ns])
                if done.get(stem, {}).get('origin') == origin and all(
                    (out / own).exists() for own in done[stem]['files']
                ):
                    outcome.kept += 1
                    continue
                work = _predict_video if path.suffix.lower() in VIDEOS else _predict_image
                files = work(segmenter, path, out, stem)
            except (CAGError, FileNotFoundError, PermissionError) as error:
                outcome.faults.append(str(error))
                continue
            except cv2.error as error:  # such as an image that the working scale leaves no pixel of
                outcome.faults.append(f'{path}: OpenCV cannot process it ({error.err}). Replace or remove it.')
                continue
            print(
                f'\n{json.dumps({"format": FORMAT, "stem": stem, "origin": origin, "files": files})}',
                end='',
                file=log,
                flush=True,
            )
            outcome.written += 1
    return outcome
