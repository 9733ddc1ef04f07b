"""``ask`` and ``answer``: questions about single points, on a page or in a file, and the model that they correct."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ..answers import table
from ..answers.choosing import ROUND
from ..answers.controller import PageController
from ..answers.images import TargetImages
from ..answers.learner import ActiveLearner, note_unusable, usable_answers
from ..answers.pool import Pool, gather_pool, read_pool, with_places, write_pool
from ..engine.assessment.estimate import expect, too_thin
from ..errors import CAGError, raise_faults
from ..networks.encoder import cache_features
from ..progress import note
from ..records import Stored
from ..storage.answers import AnswerFile, read_answers, write_answers
from ..storage.checkpoints import weights_digest
from ..storage.feature_store import FeatureStore
from ..storage.files import digest
from ..storage.locks import try_lock
from ..storage.work_dir import WorkDir
from .configs import load_config
from .predicting import Segmenter
from .trained import finished_phases, open_checkpoint, uncorrected_phase

if TYPE_CHECKING:
    from ..answers.server import PageServer

Folder = str | os.PathLike[str]
Rows = Iterable[Mapping[str, object]]
_FEATURE_BYTES = 2**30


@dataclass(frozen=True)
class Answered:
    """What :func:`answer` did. ``answers`` and ``expected`` are as in ``summary.json``."""

    added: int  # rows that were new, or that changed an answer
    blank: int  # rows without a class
    answers: Stored
    expected: Stored
    faults: list[str]  # the rows that were left out, each with its cure


class _Run:
    """A work dir whose answers this process may change."""

    def __init__(self, files: WorkDir) -> None:
        self.files, self.base = files, uncorrected_phase(files.root)
        self.cfg = load_config(files.config)
        self.stored, self.images = read_answers(files.answers), TargetImages(self.cfg)
        self.segmenter = self._open(self.base)
        self.classes = self.segmenter.classes

    def _open(self, phase: str) -> Segmenter:
        segmenter = Segmenter(open_checkpoint(self.cfg, self.files.model(phase), ours=True))
        segmenter.model.correction = None  # a run may have begun from another run's corrected model
        cache_features(segmenter.model, 0, FeatureStore(self.files.features, _FEATURE_BYTES))
        return segmenter

    def keep(self, stored: AnswerFile) -> None:
        write_answers(self.files.answers, stored)
        self.stored = stored

    def _pool(self, first: str | None) -> Pool:
        segmenter, path = self.segmenter, self.files.answers.with_name('pool.npz')
        images = [(self.images.contents[index], index) for index in self.images.askable]
        origin = digest([weights_digest(segmenter.model), segmenter.loader, segmenter.steps, images, first])
        stored = read_pool(path, origin)
        pool = stored or gather_pool(segmenter, self.images, None if first is None else self._open(first))
        places = list(usable_answers(self.stored, self.images, self.classes))
        if (pool := with_places(pool, segmenter, self.images, places)) is not stored:
            write_pool(path, pool, origin)
        return pool

    def learner(self) -> ActiveLearner:
        note_unusable(self.stored, self.images, self.classes)
        first = finished_phases(self.files)[0]
        earlier = None if first == self.base else first
        reviewer = self.segmenter.reviewer
        label_free = expect(reviewer.evidence, reviewer.source_only) if reviewer.evidence else too_thin('it has none')
        return ActiveLearner(
            files=self.files,
            images=self.images,
            stored=self.stored,
            classes=self.classes,
            predictor=self.segmenter,
            phase=self.base,
            calibration=reviewer.calibration,
            pool=self._pool(earlier),
            label_free=label_free,
            first=earlier,
        )


@contextlib.contextmanager
def _opened(work_dir: Folder) -> Iterator[_Run]:
    files = WorkDir(work_dir)
    if files.root.is_file():
        raise CAGError(f'{files.root} is a file, and names no target images to ask about. Give a work dir.')
    uncorrected_phase(files.root)  # before the lock makes a folder in what may be no work dir
    if (lock := try_lock(files.answers.with_name('.lock'))) is None:
        raise CAGError(f'Another `mmseg-cag ask` or `answer` is using {files.root}. Stop it, or wait for it.')
    with lock:
        yield _Run(files)


@contextlib.contextmanager
def open_learner(work_dir: Folder) -> Iterator[ActiveLearner]:
    """For many rounds in one process. Nothing but the answers is written until ``ActiveLearner.save``."""
    with _opened(work_dir) as run:
        yield run.learner()


def _refuse_to_lose(path: Path, run: _Run) -> None:
    try:
        found = table.answers_in(table.read_rows(path), run.images, run.classes, run.stored.questions)
    except CAGError:
        raise CAGError(f'{path} exists, and is no file of questions. Give another --out, or remove it.') from None
    if found.faults or run.stored.with_answers(found.answers) != run.stored:
        raise CAGError(
            f'{path} holds answers that have not been added. Run `mmseg-cag answer {run.files.root} {path}` first, or '
            'give another --out.'
        )


def ask(work_dir: Folder, count: int = ROUND, out: Folder | None = None) -> list[dict[str, object]]:
    """The next ``count`` questions, as rows whose ``class`` is to be filled in. ``out`` gets them as a CSV file."""
    if count < 1:
        raise CAGError(f'--count is {count}. Give 1 or more.')
    with _opened(work_dir) as run:
        if out is not None and Path(out).is_file() and Path(out).stat().st_size:
            _refuse_to_lose(Path(out), run)
        points = list(map(run.images.point, run.learner().questions(count)))
        if len(points) < count:
            note(f'warning: only {len(points)} points are left to ask about.')
        run.keep(AnswerFile(run.stored.answers, list(dict.fromkeys([*points, *run.stored.questions]))))
        if out is not None:
            table.write_questions(Path(out), points)
    return table.question_rows(points)


def answer(
    work_dir: Folder, answers: Folder | Rows | None = None, train: bool = False, strict: bool = True
) -> Answered:
    """Add the ``answers``, a CSV file or rows as :func:`ask` gives them, and correct the model by all that there are.

    Args:
        train: Must be False. The answers correct the model, and train no network.
        strict: Raise an error that names any bad rows, after the good ones have been added and applied.
    """
    if train:
        raise CAGError('Training on the answers gained nothing over the correction, and is gone. Leave out train=True.')
    rows = table.read_rows(Path(answers)) if isinstance(answers, (str, os.PathLike)) else table.as_rows(answers or ())
    with _opened(work_dir) as run:
        found, known = table.answers_in(rows, run.images, run.classes, run.stored.questions), set(run.stored.answers)
        if not found.answers and not known:
            raise_faults(found.faults, shown=len(found.faults))
            cure = 'Fill in the column `class`' if rows else 'Run `mmseg-cag ask` first'
            raise CAGError(f'{run.files.root} has no answers yet, and none were given. {cure}.')
        run.keep(run.stored.with_answers(found.answers))
        learner = run.learner()
        learner.save(result := learner.result())
    if strict:
        raise_faults(found.faults, shown=len(found.faults))
    added = len(set(run.stored.answers) - known)
    return Answered(added, found.blank, result.answers, result.expected.summary(), found.faults)


def serve(work_dir: Folder, port: int = 0, ready: Callable[['PageServer'], None] | None = None) -> Stored:
    """Serve the page until Ctrl+C or the server's ``shutdown``. Returns ``answers`` as ``summary.json`` then has them.

    Args:
        ready: Is given the server once it can be used. By default its address is printed.
    """
    from ..answers.server import PageServer  # here, so that no other command imports Bottle

    with PageServer(port) as server, open_learner(work_dir) as learner:
        server.controller = PageController(learner)
        with contextlib.suppress(KeyboardInterrupt):
            if ready is None:
                print(server.address, flush=True)
            else:
                ready(server)
            server.serve_forever()
        with server.turns:
            server.controller.close()
            result = learner.result()
            if learner.files.answers.exists():
                learner.save(result)
    return result.answers
