"""Segment a file or folder into an output folder, going on where an earlier call stopped."""

import contextlib
import json
import os
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import cv2

from ..datasets.union import members
from ..datasets.unused import describe_unused, files_behind, unused_files
from ..errors import CAGError
from ..formats.kinds.video import VIDEOS as VIDEOS
from ..formats.listing import PREDICTION_FOLDERS, PREDICTIONS_MARKER, first_channels, list_pictures, without_masks
from ..formats.names import split_ending
from ..formats.predictions import write_table
from ..progress import note, track
from ..records import Stored
from ..storage.checkpoints import weights_digest
from ..storage.files import FORMAT, digest
from .predicted_file import PredictedFile
from .predicting import Segmenter

REVIEW = 'review.csv'
_COLUMNS = ('image', 'expected_miou', 'unfamiliar', 'basis', 'format')


@dataclass
class Outcome:
    written: int = 0
    kept: int = 0
    faults: list[str] = field(default_factory=list)
    unfamiliar: list[str] = field(default_factory=list)  # images unlike anything seen in training


def _inputs(segmenter: Segmenter, images: Path, out: Path, faults: list[str]) -> tuple[Path, list[str]]:
    """Files that are passed over are named."""
    if images.is_file():
        return images.parent, [images.name]
    if not images.is_dir():
        raise CAGError(f'{images} does not exist. Give an image, a volume, a video or a folder of them.')
    channels, words = segmenter.reading.channels if segmenter.reading else (), []
    for key in ('train_dataloader', 'target_dataloader', 'val_dataloader'):
        for member in members(segmenter.cfg[key]['dataset']) if segmenter.cfg.get(key) else ():
            if member.settings.get('data_prefix', {}).get('img_path') == str(images.resolve()):
                words += member.settings.get('mask_words', ())
    names, used = first_channels(without_masks(list_pictures(images, faults, skip=out), words), channels), set()
    for name in names:
        with contextlib.suppress(CAGError):  # which is raised again when it is read
            used.add(os.path.abspath(images / name))
            used.update(map(os.path.abspath, files_behind(str(images / name), channels)))
    unused = unused_files(images, None, used | {os.path.abspath(out / REVIEW)}, words, out)
    for line in describe_unused(unused):
        note(line)
    return images, names


def _recorded(marker: Path) -> dict[str, Stored]:
    """The marker holds a line of JSON for each finished file. One that a kill cut short is passed over."""
    records = {}
    for line in marker.read_bytes().splitlines() if marker.exists() else ():
        with contextlib.suppress(ValueError, KeyError, TypeError):
            record = json.loads(line)
            records[record['stem']] = {**record, 'origin': record['origin'], 'files': list(record['files'])}
    return records


def _write_review(path: Path, records: list[Stored]) -> None:
    """Of all that this model has predicted into the folder, least trusted first."""
    reviews = sorted((record['review'] for record in records), key=lambda own: (own['expected_miou'], own['image']))
    write_table(path, _COLUMNS, ([*(own[key] for key in _COLUMNS[:-1]), FORMAT] for own in reviews))


def predict_files(
    segmenter: Segmenter, images: Path, out: Path, probabilities: bool = False, geojson: bool = False
) -> Outcome:
    outcome, marker = Outcome(), out / PREDICTIONS_MARKER
    root, names = _inputs(segmenter, images, out, outcome.faults)
    taken = [*PREDICTION_FOLDERS[:2], REVIEW, *['probabilities'] * probabilities, *['shapes'] * geojson]
    if not marker.exists() and (found := [name for name in taken if (out / name).exists()]):
        raise CAGError(f'{out} already has {" and ".join(found)} that are not predictions. Give another --out.')
    done, stems = _recorded(marker), Counter(split_ending(name)[0] for name in names)
    maker = [weights_digest(segmenter.model), segmenter.loader, segmenter.steps, segmenter.cfg.model]
    extras = {name for name, wanted in (('probabilities', probabilities), ('shapes', geojson)) if wanted}
    out.mkdir(parents=True, exist_ok=True)
    with open(marker, 'a') as log:
        for name in track(names, len(names), 'Predicting', note):
            path, short = root / name, split_ending(name)[0]
            stem = short if stems[short] == 1 else name
            try:
                status = [os.stat(file) for file in files_behind(str(path))]
                marks = sum(own.st_size for own in status), max(own.st_mtime_ns for own in status)
                origin, record = digest([maker, path.resolve(), *marks]), done.get(stem, {})
                whole = 'review' in record and extras <= {Path(own).parts[0] for own in record['files']}
                if whole and record['origin'] == origin and all((out / own).exists() for own in record['files']):
                    outcome.kept += 1
                    continue
                work = PredictedFile(segmenter, str(path), out, stem, probabilities, geojson)
                review = work.write()
            except (CAGError, FileNotFoundError, PermissionError) as error:
                outcome.faults.append(str(error))
                continue
            except cv2.error as error:  # such as an image that the working scale leaves no pixel of
                outcome.faults.append(f'{path}: OpenCV cannot process it ({error.err}). Replace or remove it.')
                continue
            unfamiliar = {None: '', True: 'yes', False: 'no'}[review.unfamiliar]
            row = dict(zip(_COLUMNS, (name, round(review.expected_miou, 1), unfamiliar, review.basis), strict=False))
            done[stem] = {'stem': stem, 'origin': origin, 'files': work.files, 'maker': digest(maker), 'review': row}
            print(f'\n{json.dumps({"format": FORMAT, **done[stem]})}', end='', file=log, flush=True)
            outcome.written += 1
            outcome.unfamiliar += [name] * bool(review.unfamiliar)
    _write_review(out / REVIEW, [record for record in done.values() if record.get('maker') == digest(maker)])
    return outcome
