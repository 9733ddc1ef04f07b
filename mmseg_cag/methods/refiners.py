"""The refiners of the default recipe, in the order in which they act. Each changes how ``AnchorHook`` labels."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from mmseg.registry import MODELS
from torch import Tensor

from ..equations import IGNORE
from ..equations.borders import thin_parts
from ..equations.centres import move_centres
from ..equations.selection import class_quantiles
from ..errors import CAGError
from .cag.extensions import Survey
from .cag.extensions.refiner import Arrays, Refiner
from .cag.labeller import Labeller

_STRIP_RADIUS = 3
_SPECK = 1e-4  # a share too small to measure


@MODELS.register_module()
@dataclass
class PlausibleClasses(Refiner):
    """Compares a pixel only with the anchors of classes to which the classifier gives some probability.

    A small class has as many anchors as a large one, so they are nearest to much that is not its own. Under
    ``Consensus`` those pixels would lose their labels, and the small class would grow into them from stage to stage.

    Args:
        least: The probability that a class needs. The likeliest class always counts.
    """

    least: float = 0.15
    order: ClassVar[float] = 0
    needs_anchors: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not 0 <= self.least <= 1:
            raise CAGError(f'PlausibleClasses.least is {self.least!r}. Give a probability from 0 to 1.')

    def apply(self, labeller: Labeller, stored: Arrays) -> None:
        labeller.on_distances.append(self)

    def __call__(self, distances: Tensor, logits: Tensor) -> Tensor:
        """Both are (N, C, h, w). The other classes are moved beyond the furthest anchor, by a finite step."""
        probabilities = logits.softmax(1)
        plausible = probabilities >= probabilities.amax(1, keepdim=True).clamp(max=self.least)
        return torch.where(plausible, distances, 2 * distances.amax(1, keepdim=True))


@MODELS.register_module()
@dataclass
class Consensus(Refiner):
    """No anchor label where the nearest anchor and the classifier name different classes.

    Distance alone gives a small class as much room as a large one, so it takes pixels that are not its own. And
    the classifier is often sure and wrong where a whole class has shifted, which recentred anchors have followed.

    Args:
        mutual: No probability label there either.
    """

    mutual: bool = False
    order: ClassVar[float] = 0
    needs_anchors: ClassVar[bool] = True

    def apply(self, labeller: Labeller, stored: Arrays) -> None:
        labeller.on_scores.append(self)

    def __call__(self, scores: Tensor, classes: Tensor) -> Tensor:
        """Takes and returns what :func:`label_scores` gives. A score of 0 is never active."""
        agreed = classes[0] == classes[1]
        return torch.stack([scores[0] * agreed, scores[1] * agreed if self.mutual else scores[1]])


@MODELS.register_module()
@dataclass
class AnchorRecentring(Refiner):
    """For labelling only, move each anchor to the mean of the target features that are nearest to it.

    The domain gap shifts whole classes, which leaves the borders between source anchors in the wrong place.

    Args:
        rounds: How often to assign and move, as in k-means. Many rounds let a small class wander off.
    """

    rounds: int = 3
    order: ClassVar[float] = 0
    needs_anchors: ClassVar[bool] = True

    def fit(self, survey: Survey) -> Arrays:
        model, centres = survey.labeller.model, survey.labeller.centres
        assert centres is not None
        return {'centres': self(survey.outputs[0].to(model.anchors), centres, model.anchor_present).cpu().numpy()}

    def apply(self, labeller: Labeller, stored: Arrays) -> None:
        labeller.centres = torch.from_numpy(stored['centres']).to(labeller.model.anchors)

    def __call__(self, rows: Tensor, anchors: Tensor, present: Tensor) -> Tensor:
        """``rows`` are target features, (cells, D). ``anchors`` are (C, D), or (C, K, D) with several a class."""
        flat = anchors.flatten(0, -2)
        known = present[:, None].expand(-1, len(flat) // len(present)).flatten()
        return move_centres(rows, flat, known, self.rounds, home=flat).view(anchors.shape)


@MODELS.register_module()
@dataclass
class ClassThresholds(Refiner):
    """A threshold for each class, set so that it keeps a fixed share of the pixels that the class wins.

    One threshold for all classes would starve the small ones, which are rarely sure enough. The hook's own
    stays as a ceiling, so a class that is sure of most of its pixels keeps them.

    Args:
        keep: The share in the first stage.
        growth: What each later stage adds to it.
        most: The share is never larger.
    """

    keep: float = 0.5
    growth: float = 0.15
    most: float = 0.9
    order: ClassVar[float] = 2

    def __post_init__(self) -> None:
        if not (0 < self.keep <= self.most <= 1 and self.growth >= 0):
            raise CAGError('ClassThresholds needs 0 < keep <= most <= 1, and growth >= 0.')

    def fit(self, survey: Survey) -> Arrays:
        kinds = zip(*survey.scores, survey.thresholds, strict=True)
        return {
            'thresholds': torch.stack(
                [self(scores, classes, ceilings, survey.stage) for scores, classes, ceilings in kinds]
            ).numpy()
        }

    def __call__(self, scores: Tensor, classes: Tensor, ceilings: Tensor, stage: int) -> Tensor:
        keep = min(self.keep + self.growth * (stage - 1), self.most)
        return torch.fmin(class_quantiles(scores[scores > 0], classes[scores > 0], len(ceilings), keep), ceilings)


@MODELS.register_module()
@dataclass
class ShareGuard(Refiner):
    """Keeps small classes from spreading into a background, and leaves a starving one free to grow.

    Blanked pixels go to whichever class pushes harder, which is the smaller one. Among many regions such pushes
    cancel, but where one class fills most of the image they thicken all others in every stage. So between that class
    and a small one, doubtful pixels keep their labels, unless the small one is the scarcer of the two beside their
    shares of the source. It may truly be rarer here, so unless the network is hesitant about it, thin strips of doubt
    still keep their labels: it may gain regions, but does not thicken. One in excess loses the pixels that the anchors
    contradict.

    Args:
        tolerance: Two classes are equally scarce within this factor.
        lopsided: One class is small beside another from this factor on.
        excess: A small class is in excess from this factor on. True shares differ between domains, so it is wide.
        hesitant: The network is hesitant about a class whose mean probability is this many times its share.
        all_borders: Thin strips of doubt keep their labels between any other two classes too, as in a street, where no
            class fills most of the image.
    """

    tolerance: float = 1.25
    lopsided: float = 1.5
    excess: float = 2.0
    hesitant: float = 1.12
    all_borders: bool = False
    order: ClassVar[float] = 3
    needs_anchors: ClassVar[bool] = True

    def fit(self, survey: Survey) -> Arrays:
        source = torch.from_numpy(survey.domains.source_pixels.sum(0))
        predicted = torch.bincount(survey.scores[1][1], minlength=len(source))
        return {'guarded': self(source / source.sum(), predicted / predicted.sum(), survey.outputs[1]).numpy()}

    def apply(self, labeller: Labeller, stored: Arrays) -> None:
        guarded = torch.from_numpy(stored['guarded']).to(labeller.model.device)
        labeller.on_labels.append(partial(_keep_guarded, labeller, guarded))

    def __call__(self, source: Tensor, predicted: Tensor, probabilities: Tensor | None = None) -> Tensor:
        """(3, C, C), true where a row's label stays though a column rivals it.

        The first table is for a label that is merely unsure, the second for one that the nearest anchor contradicts,
        and the third for either where the doubt is a thin strip.

        Args:
            source, predicted: Each class's share of the source's labels, and of the target's.
            probabilities: The network's, on a sample of the target, (cells, C).
        """
        standing = (predicted + _SPECK) / (source + _SPECK)
        scarcer = standing[None] * self.tolerance < standing[:, None]
        small = (predicted[:, None] > 0.5) & (predicted[None] * self.lopsided < predicted[:, None])
        held, rarer = small & ~scarcer, small & scarcer
        if probabilities is not None:
            won = torch.bincount(probabilities.argmax(1), minlength=len(source))
            rarer &= probabilities.sum(0) < self.hesitant * won
        modest = standing[:, None] < self.excess * standing[None]
        strips = rarer | rarer.T | (~(small | small.T) & self.all_borders)
        return torch.stack([held | held.T, held | (held.T & modest), strips])


def _keep_guarded(
    labeller: Labeller, guarded: Tensor, labels: Tensor, classes: Tensor, logits: Tensor, thresholds: object
) -> Tensor:
    """Give back the probability labels that the tables of :class:`ShareGuard` keep despite doubt."""
    nearest, predicted = classes
    runner_up = labeller.of_present_classes(logits).scatter(1, predicted[:, None], -torch.inf).max(1)[1]
    contradicted = nearest != predicted
    rival = torch.where(contradicted, nearest, runner_up)
    kept = guarded[contradicted.long(), predicted, rival]
    if len(guarded) > 2:  # a stage that was stored without the table for strips has two
        kept |= guarded[2, predicted, rival] & thin_parts(labels[:, 1] == IGNORE, _STRIP_RADIUS)
    return torch.stack([labels[:, 0], torch.where(kept, predicted, labels[:, 1])], dim=1)
