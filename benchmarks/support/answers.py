"""What a person's answers gain. The person is simulated from the target's training labels, so these runs use them.

The person looks up to 2 pixels beside the point, answers at random once in twenty, and cannot tell where the label is
ignored. No validation image is ever asked about. It starts from the finished `adapt` runs of `shifts`.
"""

import argparse
import itertools
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from mmseg.registry import DATASETS
from torch import Tensor

from mmseg_cag.answers.choosing import ROUND
from mmseg_cag.answers.images import Place
from mmseg_cag.answers.learner import ActiveLearner
from mmseg_cag.answers.tiles import Outputs, tiles_of
from mmseg_cag.api.answering import open_learner
from mmseg_cag.api.predicting import Segmenter
from mmseg_cag.datasets.check import entries
from mmseg_cag.datasets.transforms import load_label
from mmseg_cag.engine.running.metric import class_ious
from mmseg_cag.equations import IGNORE
from mmseg_cag.equations.selection import evenly
from mmseg_cag.formats.images import inspect
from mmseg_cag.formats.labels import resize_map
from mmseg_cag.models.correction import Correction
from mmseg_cag.records import Entry, Stored
from mmseg_cag.storage.answers import Answer
from mmseg_cag.storage.files import read_json, write_json

from .shift_data import Shift, Split, find_shifts
from .shift_runs import finished
from .shift_table import markdown, select

COUNTS, USUAL = (20, 40, 100, 200, 300), 100
JUDGED = (20, USUAL, 300)
WAYS = {
    'questions': 'the questions of `ask`',
    'random': 'points at random within each predicted class',
    'mistakes': 'half questions, half pointed-out mistakes',
}
_BESIDE, _SLIPS = 2, 0.05
_SCORED_IMAGES, _SCORED_PIXELS, _DRAWN_AN_IMAGE = 48, 36_000, 50_000


def labelled(segmenter: Segmenter, split: Split) -> list[Entry]:
    """A split of the target's domain, read as the run reads its validation set."""
    folders = {'img_path': str(split.images), 'seg_map_path': str(split.labels)}
    return entries(DATASETS.build({**segmenter.cfg.val_dataloader.dataset, 'data_prefix': folders}))


def labels_of(info: Entry) -> np.ndarray:
    return resize_map(load_label(info), inspect(info['img_path'])[0])


class Person:
    def __init__(self, learner: ActiveLearner, infos: Sequence[Entry]) -> None:
        by_path = {os.path.realpath(info['img_path']): info for info in infos}
        self.learner, self.random, places = learner, np.random.default_rng(0), learner.pool.places
        paths = {image: os.path.realpath(learner.images.paths[image]) for image in set(places[:, 0].tolist())}
        self.labels = {image: labels_of(by_path[path]) for image, path in paths.items()}
        self.truth = np.array([self.labels[image][row, column] for image, row, column in places.tolist()])

    def answer(self, place: Place, asked: bool = True) -> Answer:
        labels, classes = self.labels[place.image], self.learner.classes
        seen = np.clip(place[1:] + self.random.integers(-_BESIDE, _BESIDE + 1, 2), 0, np.array(labels.shape) - 1)
        label = labels[tuple(seen)]
        if label != IGNORE and self.random.random() < _SLIPS:
            label = self.random.integers(len(classes))
        return Answer(self.learner.images.point(place), None if label == IGNORE else classes[label], asked)

    def pick(self, chances: np.ndarray, count: int) -> list[Place]:
        pool = self.learner.pool
        chances = chances.astype(float)
        chances[self.learner.observations().rows.numpy()] = 0
        return list(map(pool.place, self.random.choice(len(pool), count, replace=False, p=chances / chances.sum())))

    def round(self, way: str, count: int) -> list[Answer]:
        learner, pool = self.learner, self.learner.pool
        if way == 'questions':
            return list(map(self.answer, learner.questions(count)))
        predicted = learner.fit().correction.on_rows(pool.descriptors, pool.logits[:, 0]).argmax(1).numpy()
        weights = pool.weights.numpy()
        if way == 'random':
            return list(map(self.answer, self.pick(weights / np.bincount(predicted, weights)[predicted], count)))
        mistakes = self.pick(weights * ((predicted != self.truth) & (self.truth != IGNORE)), count // 2)
        return [*self.round('questions', count // 2), *(self.answer(place, asked=False) for place in mistakes)]


@dataclass
class Validation:
    """A weighted sample of the validation pixels, so that a correction is scored without running the networks."""

    labels: Tensor
    weights: Tensor
    descriptors: Tensor
    logits: Tensor

    @classmethod
    def of(cls, learner: ActiveLearner, infos: Sequence[Entry]) -> 'Validation':
        infos = [infos[place] for place in evenly(len(infos), _SCORED_IMAGES)]
        random, columns = torch.Generator().manual_seed(0), []
        for info in infos:
            [tile] = tiles_of(learner.predictor, info['img_path'], 0)
            outputs, labels = Outputs.of(learner.predictor.model, tile), torch.tensor(labels_of(info)).long()
            known = (labels != IGNORE).nonzero()
            drawn = known[torch.randint(len(known), [_DRAWN_AN_IMAGE], generator=random)]
            pairs = labels[tuple(drawn.T)] * IGNORE + outputs.logits_at(drawn).argmax(1)
            chances = pairs.bincount()[pairs] ** -0.5  # rare confusions are drawn more often, and weigh less
            rows = torch.multinomial(chances, _SCORED_PIXELS // len(infos), True, generator=random)
            chosen = drawn[rows]
            weights = len(known) * chances.mean() / chances[rows]
            descriptors = learner.pool.descriptor(outputs.features_at(chosen))
            columns.append((labels[tuple(chosen.T)], weights, descriptors, outputs.logits_at(chosen)))
        return cls(*map(torch.cat, zip(*columns, strict=True)))

    def _miou(self, predicted: Tensor) -> float:
        count = self.logits.shape[1]
        confusion = torch.bincount(self.labels * count + predicted, self.weights.double(), count**2)
        return float(np.nanmean(class_ious(confusion.reshape(count, count).numpy())))

    def score(self, correction: Correction | None = None) -> float:
        logits = self.logits if correction is None else correction.on_rows(self.descriptors, self.logits)
        return self._miou(logits.argmax(1))


def simulate(person: Person, validation: Validation, way: str, draw: int) -> Iterator[Stored]:
    learner, person.random = person.learner, np.random.default_rng(draw)
    learner.replace_answers([])
    # Only the questions depend much on the latest fit, so the other ways go from one count to the next.
    for before, count in itertools.pairwise(
        [0, *(range(ROUND, COUNTS[-1] + 1, ROUND) if way == 'questions' else COUNTS)]
    ):
        learner.record(person.round(way, count - before))
        if count in COUNTS:
            row = {'way': way, 'draw': draw, 'mIoU': validation.score(learner.fit().correction)}
            if way == 'questions' and count in JUDGED:
                result = learner.result()
                row |= {'expected': result.expected.summary(), **result.answers}
            yield {**row, 'count': count}


def measure(shift: Shift, run: Path, folder: Path, draws: int) -> Stored:
    """In ``folder``, which is a copy of ``run``. What has been measured before is read from there."""
    path = folder / 'simulated.json'
    found = read_json(path) if path.exists() else {}
    if found.get('draws') == draws:
        return found
    if not folder.exists():
        shutil.copytree(run, folder, copy_function=os.link)  # the product replaces files, and never edits one
    with open_learner(folder) as learner:
        segmenter = learner.predictor
        assert isinstance(segmenter, Segmenter)
        person = Person(learner, labelled(segmenter, shift.target))
        validation = Validation.of(learner, labelled(segmenter, shift.val))
        rows = [row for way in WAYS for draw in range(draws) for row in simulate(person, validation, way, draw)]
    write_json(path, found := {'draws': draws, 'before': validation.score(), 'rows': rows})
    return found


def _rows(found: Stored, way: str, count: int) -> list[Stored]:
    return [row for row in found['rows'] if (row['way'], row['count']) == (way, count)]


def _gains(results: Stored, way: str, count: int) -> np.ndarray:
    """(shifts, draws)"""
    return np.array([[row['mIoU'] - found['before'] for row in _rows(found, way, count)] for found in results.values()])


def _honesty(results: Stored, count: int) -> list[object]:
    pairs = [(found, row) for found in results.values() for row in _rows(found, 'questions', count)]
    # The sample gives a gain more exactly than a level, so the truth is the run's full validation plus the gain.
    ranges = [(row['expected'], found['measured'] + row['mIoU'] - found['before']) for found, row in pairs]
    gains = [(row['adapting'], found['adapting']) for found, row in pairs if row['adapting']]
    cells: list[object] = [count]
    for group in (ranges, gains):
        error = np.mean([abs(told['mIoU'] - truth) for told, truth in group])
        width = np.mean([told['high'] - told['low'] for told, _ in group])
        held = sum(told['low'] <= truth <= told['high'] for told, truth in group)
        cells += [f'{error:.1f}', f'±{width / 2:.1f}', f'{held} of {len(group)}']
    return cells


def _advice(results: Stored) -> Iterator[str]:
    """What twice the answers then gained, by what the page had said of more answers."""
    for advice in (True, False):
        gains = [
            later['mIoU'] - row['mIoU']
            for found in results.values()
            for row, later in zip(*(_rows(found, 'questions', count) for count in (USUAL, 2 * USUAL)), strict=True)
            if row['more_help'] is advice
        ]
        if gains:
            told = 'advised' if advice else 'not advised'
            yield f'Where {USUAL} more were {told} ({len(gains)} times), they gained {np.mean(gains):.1f}.'


def report(results: Stored) -> str:
    def line(title: str, gains: np.ndarray) -> list[str]:
        return [title, *(f'{value:+.1f}' for value in (*gains.mean(1), gains.mean(), gains.min()))]

    before = [found['measured'] for found in results.values()]
    rows = [['mIoU before', *(f'{value:.1f}' for value in (*before, np.mean(before))), '']]
    rows += [line(f'{count}, {way}', _gains(results, way, count)) for way in WAYS for count in COUNTS]
    header = ['answers', 'score: error', 'range', 'held', 'gain of adapting: error', 'its range', 'held in it']
    return '\n\n'.join(
        [
            'Gain in mIoU. These runs use target labels, through a simulated person.',
            markdown(['answers', *results, 'mean', 'worst draw'], rows),
            markdown(header, [_honesty(results, count) for count in JUDGED]),
            *_advice(results),
        ]
    )


def draw_curve(results: Stored, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6.4, 3.4), layout='constrained')
    axes = figure.subplots()
    for (way, label), style in zip(WAYS.items(), ('o-', 's--', '^:'), strict=True):
        axes.plot((0, *COUNTS), [0, *(_gains(results, way, count).mean() for count in COUNTS)], style, label=label)
    axes.set(xlabel='answers of a simulated person', ylabel=f'gain in mIoU, mean of {len(results)} shifts')
    axes.spines[['top', 'right']].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100, metadata={'Software': None})


def main(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument('--work-dir', type=Path, default=Path('work_dirs/shifts'))
    parser.add_argument('--out', type=Path, default=Path('work_dirs/answers'), help='on the same file system')
    parser.add_argument('--shifts', nargs='+', help='as for `shifts`')
    parser.add_argument('--draws', type=int, default=3, help="of the person's slips")
    parser.add_argument('--curve', type=Path, metavar='FILE.png')
    args = parser.parse_args(words)
    results = {}
    for shift in select(args.shifts, find_shifts(), args.work_dir.resolve()):
        if not finished(run := args.work_dir / shift.name / 'adapt/seed0'):
            raise SystemExit(f'{run} has not finished. Run `accuracy.py shifts --runs adapt --seeds 0` first.')
        scores = [phase['metrics']['mIoU'] for phase in read_json(run / 'summary.json')['phases']]
        found = measure(shift, run, args.out / shift.name, args.draws)
        results[shift.name] = {**found, 'measured': scores[-1], 'adapting': scores[-1] - scores[0]}
    print(report(results))
    if args.curve:
        draw_curve(results, args.curve)
