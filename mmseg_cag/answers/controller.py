"""What the page shows, and what its buttons do: rounds of questions, each followed by a review."""

from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import torch

from ..errors import CAGError
from ..formats.annotations import is_background
from ..records import Stored
from ..report.cards import answer_cards
from ..report.pictures import css_colour
from ..storage.answers import Answer
from .choosing import ROUND
from .images import Place
from .learner import ActiveLearner
from .picture_cache import PictureCache

_SHOWN = 3


@dataclass(frozen=True)
class _Step:
    """All that undo needs to go back."""

    answers: list[Answer]
    questions: list[Place]


class PageController:
    """One run of the server. It is not thread-safe, but for :meth:`picture`."""

    ACTIONS = ('answer', 'mistake', 'undo', 'continue')

    def __init__(self, learner: ActiveLearner) -> None:
        self.learner, self.cache = learner, PictureCache(learner.predictor, learner.pool, learner.images)
        self._steps: list[_Step] = []
        self._review: Stored | None = None
        self._turn = 0  # counts the changes, so that a second tab cannot answer a question that it does not show
        self._saver, self._saved = ThreadPoolExecutor(1), Future[None]()
        self._saved.set_result(None)
        self._questions = self._next_round()
        torch.optim.LBFGS([torch.zeros(1)])  # torch imports for a second at its first optimiser, so not at a review

    def _next_round(self) -> list[Place]:
        asked = sum(answer.asked for answer in self.learner.stored.answers)
        return self.learner.questions(ROUND - asked % ROUND)

    def state(self) -> Stored:
        classes = [
            {'name': name, 'colour': css_colour(rgb), 'clear': is_background(name)}
            for name, rgb in zip(self.learner.classes, self.cache.palette, strict=True)
        ]
        failure = self._saved.exception() if self._saved.done() else None
        if not self._questions and self._review is None:
            self._start_review()
        return {
            'turn': self._turn,
            'classes': classes,
            'count': len(self.learner.stored.answers),
            'undoable': bool(self._steps),
            'questions': [
                {'tile': self.cache.describe(self.cache.page_of(place)), 'row': place.row, 'column': place.column}
                for place in self._questions
            ],
            'review': self._review,
            'warning': failure and f'Your answers are saved, but the corrected model is not. {failure}',
        }

    def picture(self, kind: str, index: int) -> bytes | None:
        return self.cache.pictures.get((kind, index))

    def act(self, action: str, request: Mapping[str, object]) -> Stored:
        """The state afterwards. A request that was made from an earlier state changes nothing."""
        if request.get('turn') != self._turn:
            return {**self.state(), 'warning': 'This tab was behind another, so that was not counted. Go on from here.'}
        if action == 'answer' and self._review is None:
            self._record(self._questions[0], self._class_in(request), asked=True)
            self._questions = self._questions[1:]
        elif action == 'mistake':
            self._mistake(request)
        elif action == 'undo' and self._steps:
            self.learner.replace_answers(self._steps[-1].answers)
            self._questions, self._review = self._steps.pop().questions, None
        elif action == 'continue':
            self._review = None
        self._turn += 1
        return self.state()

    def _class_in(self, request: Mapping[str, object]) -> str | None:
        classes = self.learner.classes
        return None if request.get('class', '') is None else classes[_number(request, 'class', range(len(classes)))]

    def _record(self, place: Place, name: str | None, asked: bool) -> None:
        step = _Step(list(self.learner.stored.answers), self._questions)
        self.learner.record([Answer(self.learner.images.point(place), name, asked)])
        self._steps.append(step)

    def _mistake(self, request: Mapping[str, object]) -> None:
        preview = self.cache.previews.get(_number(request, 'tile', range(len(self.cache.pages))))
        if preview is None or self._review is None:
            raise CAGError('Point at a mistake in one of the predictions that are shown.')
        rows, columns = (range(span.start, span.stop) for span in preview.tile.area)
        place = Place(preview.tile.image, _number(request, 'row', rows), _number(request, 'column', columns))
        self._record(place, self._class_in(request), asked=False)
        self.learner.add_place(place, preview.tile, preview.outputs)
        self._start_review()

    def _start_review(self) -> None:
        result, asked = self.learner.result(), sum(answer.asked for answer in self.learner.stored.answers)
        indices, first = list(self.cache.previews), _SHOWN * (asked // ROUND)
        shown = [indices[(first + step) % len(indices)] for step in range(min(_SHOWN, len(indices)))]
        previews = []
        for index in shown:
            self.cache.draw_after(index, result.correction)
            addresses = {'before': f'before/{index}', 'after': f'after/{index}?{self._turn}'}
            previews.append({'tile': self.cache.describe(index), **addresses})
        self._review = {'cards': answer_cards(result.expected.summary(), result.answers), 'previews': previews}
        self._questions = self._next_round()
        self._saved = self._saver.submit(self.learner.save, result)

    def close(self) -> None:
        """Wait for the model that is being written."""
        self._saver.shutdown()


def _number(request: Mapping[str, object], key: str, allowed: range) -> int:
    value = request.get(key)
    if type(value) is not int or value not in allowed:
        raise CAGError(f'The {key} is {value!r}, but must be from {allowed.start} to {allowed.stop - 1}.')
    return value
