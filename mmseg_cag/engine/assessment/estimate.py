"""The rule that turns evidence into an expected score. `benchmarks/accuracy.py expected` fits and tests it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field

import numpy as np
import torch

from ...equations.agreement import hard, kappa, soft_ious
from ...formats.names import split_slice
from .evidence import Evidence, Predictions
from .groups import Group, describe_groups, uneven_groups

_LEAST_IMAGES = 3
_SPECK = 0.001  # added to each class's share, so that an absent one has a logarithm
FAILING, FAILING_CLASS = 35, 20
_MOST_MARKED_DOWN = 15  # from a class's believed IoU. The benchmark has no small, easy class to fit the rule to
DISPUTED = 0.45  # a kappa. In the benchmark a working model has 0.6 or more, and a wrong target folder 0.4
_LEAST_WEIGHT = 0.5  # of an equal share in the ensemble. A member with less has proved unreliable on this target
_MOST_DRAG = 8  # what such a member takes from a class's believed IoU. In the benchmark it takes up to 7


@dataclass(frozen=True)
class Rule:
    """A class's IoU is ``weights`` times its features. The ranges are meant to hold the truth four times in five."""

    weights: Sequence[float]
    half_width: float
    class_half_width: float

    def values(self, features: np.ndarray) -> np.ndarray:
        """A class on which the source-only networks agree with the model is right, however small it is."""
        return np.maximum(features @ np.array(self.weights), features[:, 1] - _MOST_MARKED_DOWN).clip(0, 100)


# The fitted half-widths are 5 and 11. They are widened for shifts unlike any that had a part in the rule's design.
RULE = Rule((20.996, 0.275, 4.84, 0.513), 8, 18)


@dataclass(frozen=True)
class Range:
    value: float
    low: float
    high: float

    @classmethod
    def around(cls, value: float, half_width: float) -> 'Range':
        return cls(*(round(float(np.clip(value + step, 0, 100)), 1) for step in (0, -half_width, half_width)))

    def __str__(self) -> str:
        return f'about {self.value:.0f} ({self.low:.0f} to {self.high:.0f})'


@dataclass(frozen=True)
class Expectation:
    sentence: str
    overall: Range | None = None
    classes: Mapping[str, Range] = field(default_factory=dict)
    failed: bool = False
    failed_classes: Sequence[str] = ()
    groups: Sequence[Group] = ()  # the worse and the better, where they fare very differently
    bounds: tuple[float, float] | None = None  # in place of ``overall``, where the evidence allows no one number

    def summary(self) -> dict[str, object]:
        def ends(span: Range | None, key: str) -> dict[str, float | None]:
            return dict(zip((key, 'low', 'high'), astuple(span) if span else [None] * 3, strict=True))

        return {
            **ends(self.overall, 'mIoU'),
            **dict(zip(('low', 'high'), self.bounds or (), strict=False)),
            'classes': {name: ends(span, 'IoU') for name, span in self.classes.items()},
            'failed': self.failed,
            'failed_classes': list(self.failed_classes),
            'groups': [asdict(group) for group in self.groups],
            'sentence': self.sentence,
        }


def too_thin(reason: str) -> Expectation:
    return Expectation(f'There is too little evidence for an expected score: {reason}. `mmseg-cag ask` gives one.')


def _ious(first: torch.Tensor, second: torch.Tensor) -> np.ndarray:
    return (100 * soft_ious(first, second)).numpy()


def class_features(evidence: Evidence, source_only: Evidence) -> np.ndarray:
    """(C, 4): 1; the IoU under the source-only probabilities; the log of the class's share, since a small class is
    mostly border; and the IoU under the model's own probabilities, since it may have outgrown those networks."""
    return _features(evidence.predictions(source_only))


def _features(predictions: Predictions) -> np.ndarray:
    final = hard(predictions.final)
    believed, shares = _ious(final, predictions.probabilities()), final.mean((0, 2, 3)).numpy()
    # Even at a low weight, a member that sees a small class everywhere would swamp that class's union.
    believed = np.maximum(believed, _ious(final, predictions.probabilities(_LEAST_WEIGHT)) - _MOST_DRAG)
    own = _ious(final, predictions.final.softmax(1))
    return np.stack([np.ones_like(believed), believed, np.log(shares + _SPECK), own], 1)


def least_agreement(predictions: Predictions, least_weight: float = 0) -> tuple[float, np.ndarray]:
    """The model's lowest kappa with a source-only member, and each class's IoU with that member.

    Members with less than ``least_weight`` times an equal share in the ensemble are left out.
    """
    final, others = hard(predictions.final), [hard(logits) for logits in predictions.trusted(least_weight)[0]]
    kappas = [kappa(final, other) for other in others]
    return min(kappas), _ious(final, others[np.argmin(kappas)])


def _class_values(predictions: Predictions, rule: Rule) -> tuple[np.ndarray, bool]:
    """Each class's expected IoU, and whether a source-only member that has weight disputes the model.

    An ensemble is made to survive the failure of one member, so a member that it has set aside cannot condemn it.
    """
    values = rule.values(_features(predictions))
    agreement, granted = least_agreement(predictions, _LEAST_WEIGHT)
    disputed = agreement < DISPUTED  # the rule was fitted to models that work
    return np.minimum(values, granted) if disputed else values, disputed


def _uneven_files(predictions: Predictions, evidence: Evidence, rule: Rule) -> list[Group]:
    """A volume's slices are judged together, and only if several were sampled, since its ends lack classes."""
    files: dict[str | int, list[int]] = {}
    for place in range(len(evidence.places)):
        file, plane = split_slice(evidence.names[place]) if evidence.names else ('', None)
        files.setdefault(place if plane is None else file, []).append(place)
    units = [places for file, places in files.items() if isinstance(file, int) or len(places) >= _LEAST_IMAGES]
    in_source = np.asarray(evidence.source) > 0

    def score(indices: list[int]) -> float:
        images = predictions.of_images([place for index in indices for place in units[index]])
        return float(_class_values(images, rule)[0][in_source].mean())

    names = [split_slice(evidence.names[places[0]])[0] for places in units if evidence.names]
    return uneven_groups(len(units), score, names)


def expect(evidence: Evidence, source_only: Evidence | None, rule: Rule = RULE) -> Expectation:
    if source_only is None or not evidence.predictions(source_only).has_source_only:
        return too_thin('it needs two unlike networks that have learnt the source apart, and this run has none')
    if evidence.labelled and evidence.adapted:
        return too_thin('the model has learnt from target labels, and knows more than the networks that would judge it')
    if len(evidence.places) < _LEAST_IMAGES:
        return too_thin(f'it needs {_LEAST_IMAGES} target images or more')
    predictions, known = evidence.predictions(source_only), np.flatnonzero(evidence.source)
    values, disputed = _class_values(predictions, rule)
    classes = {evidence.classes[index]: Range.around(values[index], rule.class_half_width) for index in known}
    overall = Range.around(float(values[known].mean()), rule.half_width)
    lost = [name for name, span in classes.items() if span.value < FAILING_CLASS]
    failed = disputed or overall.value < FAILING or 2 * len(lost) >= len(classes)
    agreement, granted = least_agreement(predictions)
    remarks = f' Probably failed, or absent from the target: {", ".join(lost)}.' if lost else ''
    if groups := _uneven_files(predictions, evidence, rule):
        remarks += f' {describe_groups(*groups)}'
    if agreement < DISPUTED and not failed:
        low = min(overall.low, round(float(granted[known].mean()), 1))
        sentence = (
            f'The mIoU is probably between {low:.0f} and {overall.high:.0f}. One network is unreliable on these '
            'images, so no closer score can be given without target labels. `mmseg-cag ask` gives one.'
        )
        return Expectation(sentence + remarks, failed_classes=lost, groups=groups, bounds=(low, overall.high))
    sentence = f'Expected mIoU {overall}, judged without target labels.'
    if failed:
        sentence += ' The model has probably failed and may score far less: check the choice of target images.'
    return Expectation(sentence + remarks, overall, classes, failed, lost, groups)
