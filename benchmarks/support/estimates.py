"""Holds what finished runs say of themselves against the truth, and fits the rule behind the expected score."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from mmseg.registry import DATASETS
from scipy.stats import spearmanr

import mmseg_cag
from mmseg_cag.datasets.check import entries
from mmseg_cag.datasets.transforms import load_label
from mmseg_cag.engine.assessment.estimate import RULE, Rule, class_features
from mmseg_cag.engine.assessment.evidence import read_evidence, source_only_evidence
from mmseg_cag.engine.running.metric import class_ious
from mmseg_cag.equations import IGNORE
from mmseg_cag.equations.agreement import calibration_error
from mmseg_cag.equations.selection import evenly
from mmseg_cag.formats.labels import resize_map
from mmseg_cag.storage.files import read_json
from mmseg_cag.storage.work_dir import WorkDir

from .shift_data import Shift, find_shifts
from .shift_runs import finished
from .shift_table import markdown

_COVERED = 0.8
_PIXELS_AN_IMAGE, _FOREIGN_IMAGES = 5000, 1


@dataclass(frozen=True)
class Case:
    """One phase of one run."""

    shift: str
    features: np.ndarray  # (classes, features)
    truth: np.ndarray  # each class's IoU

    @property
    def family(self) -> str:
        """A shift and its reversal share their images, so they are left out together."""
        return self.shift.removesuffix('-reversed')

    def errors(self, rule: Rule) -> np.ndarray:
        return rule.values(self.features) - self.truth


def cases_of(work_dir: Path) -> Iterator[Case]:
    files, phases = WorkDir(work_dir), read_json(work_dir / 'summary.json')['phases']
    # A run that starts from a stage of `adapt` has that run's source-only networks.
    source_only = source_only_evidence(files) or source_only_evidence(
        WorkDir(work_dir.parents[1] / 'adapt' / work_dir.name)
    )
    for phase in phases if source_only else ():
        evidence = read_evidence(files, phase['name'])
        truth = np.array([phase['metrics'].get(f'IoU.{name}', np.nan) for name in evidence.classes], float)
        known = np.isfinite(truth)
        assert source_only is not None
        yield Case(work_dir.parts[-3], class_features(evidence, source_only)[known], truth[known])


def fit_weights(cases: Sequence[Case]) -> Rule:
    """Least squares, in which each phase counts alike however many classes it has."""
    rows = [np.c_[case.features, case.truth] / len(case.truth) ** 0.5 for case in cases]
    table = np.concatenate(rows)
    return Rule(np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=None)[0].round(3).tolist(), 0, 0)


def without(cases: Sequence[Case], family: str) -> list[Case]:
    return [case for case in cases if case.family != family]


def fit(cases: Sequence[Case]) -> Rule:
    """The half-widths come from errors on shifts that the weights have not seen."""
    rules = {family: fit_weights(without(cases, family)) for family in {case.family for case in cases}}
    errors = [case.errors(rules[case.family]) for case in cases]
    sizes = (np.abs([error.mean() for error in errors]), np.abs(np.concatenate(errors)))
    half_width, class_half_width = (float(np.ceil(np.quantile(size, _COVERED))) for size in sizes)
    return Rule(fit_weights(cases).weights, half_width, class_half_width)


def judge_run(phases: Sequence[Case], rule: Rule) -> dict[str, float]:
    """The last phase's expected score, and what it would gain to hand back the phase that is expected to be best."""
    errors, truth = phases[-1].errors(rule), phases[-1].truth.mean()
    favourite = max(phases, key=lambda case: rule.values(case.features).mean())
    return {
        'truth': truth,
        'expected': truth + errors.mean(),
        'error': abs(errors.mean()),
        'width': 2 * rule.half_width,
        'in range': 100 * (abs(errors.mean()) <= rule.half_width),
        'class error': np.abs(errors).mean(),
        'gain by choosing': favourite.truth.mean() - truth,
    }


def judge_images(work_dir: Path, foreign: Sequence[Path]) -> dict[str, float]:
    """On the validation images: the ranking of review.csv, the probabilities, and the flag for unfamiliar images."""
    segmenter, random = mmseg_cag.load(work_dir), np.random.default_rng(0)
    count, scores, flags, pixels = len(segmenter.classes), [], [], []
    infos = entries(DATASETS.build(segmenter.cfg.val_dataloader.dataset))
    for info in (infos[place] for place in evenly(len(infos), 40)):
        image = segmenter.read(info['img_path'])
        probabilities = np.empty((count, *image.shape[:2]), np.float32)
        predicted, review = segmenter.analyse(image, None, probabilities, reviewed=True)
        assert review is not None
        labels = resize_map(load_label(info), predicted.shape)
        known = labels != IGNORE
        confusion = np.bincount(labels[known].astype(int) * count + predicted[known], minlength=count**2)
        scores.append((review.expected_miou, np.nanmean(class_ious(confusion.reshape(count, count)))))
        flags.append(bool(review.unfamiliar))
        sample = random.choice(known.sum(), _PIXELS_AN_IMAGE)
        pixels.append(np.stack([probabilities.max(0), predicted == labels])[:, known][:, sample])
    strangers = (segmenter.analyse(segmenter.read(path), reviewed=True)[1] for path in foreign)
    return {
        'ranking': float(spearmanr(*zip(*scores, strict=True))[0]),
        'calibration': 100 * calibration_error(*torch.from_numpy(np.concatenate(pixels, 1))),
        'own flagged': 100 * float(np.mean(flags)),
        'foreign flagged': 100 * float(np.mean([bool(review and review.unfamiliar) for review in strangers])),
    }


def foreign_images(shifts: Sequence[Shift], family: str) -> list[Path]:
    """Of the other shifts' targets. All street scenes are one kind."""
    streets = {'camvid', 'idda'}
    others = [shift for shift in shifts if shift.name != family and not {shift.name, family} <= streets]
    folders = [sorted(shift.val.images.iterdir()) for shift in others]
    return [files[place] for files in folders for place in evenly(len(files), _FOREIGN_IMAGES)]


def main(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument('--work-dir', type=Path, default=Path('work_dirs/shifts'))
    parser.add_argument('--run', default='adapt', help='which runs of `shifts` to judge; the rule is fitted to `adapt`')
    parser.add_argument('--images', action='store_true', help='also predict up to 40 validation images of each')
    args = parser.parse_args(words)

    def runs(name: str) -> list[Path]:
        return [path for path in sorted(args.work_dir.glob(f'*/{name}/seed*')) if finished(path)]

    cases = [case for path in runs('adapt') for case in cases_of(path)]
    if len({case.family for case in cases}) < 4:
        raise SystemExit(f'{args.work_dir} needs finished runs of four shifts or more. Run `accuracy.py shifts` first.')
    families, rows = {case.family for case in cases}, {}
    shifts = [shift for name, shift in find_shifts().items() if name in families]
    for path in runs(args.run):
        if phases := list(cases_of(path)):
            family = phases[0].family
            row = judge_run(phases, fit(without(cases, family)))
            row |= judge_images(path, foreign_images(shifts, family)) if args.images else {}
            rows[f'{phases[0].shift} {path.name}'] = row
    if not rows:
        raise SystemExit(
            f'{args.work_dir} has no finished run of {args.run} with an expected score. Give another --run.'
        )
    header = list(next(iter(rows.values())))
    rows['mean'] = {key: float(np.mean([row[key] for row in rows.values()])) for key in header}
    print('Last phases, each judged by a rule that was fitted without its shift and the reversal of it.')
    print(markdown(['run', *header], [[name, *np.round(list(row.values()), 2)] for name, row in rows.items()]))
    print(f'Fitted to all: {fit(cases)}\nIn the package: {RULE}')
