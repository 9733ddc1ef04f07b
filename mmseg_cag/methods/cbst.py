"""CBST (Zou et al., ECCV 2018): self-training on the most confident pixels of each class."""

from dataclasses import dataclass

import torch
from mmseg.registry import MODELS
from torch import Tensor

from ..equations import IGNORE
from .cag.extensions.refiner import Arrays
from .cag.extensions.survey import Survey
from .cag.labeller import Labeller, Thresholds
from .refiners import ClassThresholds


def class_balanced_labels(logits: Tensor, thresholds: Tensor) -> Tensor:
    """(N, h, w): the class whose probability is largest relative to its own threshold, if it passes that threshold."""
    ratios, classes = (logits.float().softmax(1) / thresholds[:, None, None]).max(1)
    return torch.where(ratios >= 1, classes, IGNORE)


@MODELS.register_module()
@dataclass
class ClassBalancedLabels(ClassThresholds):
    """A refiner for ``AnchorHook``. Unlike ``ClassThresholds`` it has no ceiling, so easy classes lose pixels too."""

    keep: float = 0.2
    growth: float = 0.05
    most: float = 0.5

    def fit(self, survey: Survey) -> Arrays:
        (scores, classes), thresholds = survey.scores, survey.thresholds.clone()
        thresholds[1] = self(scores[1], classes[1], torch.ones_like(thresholds[1]), survey.stage)
        return {'thresholds': thresholds.numpy()}

    def apply(self, labeller: Labeller, stored: Arrays) -> None:
        labeller.on_labels.append(_with_balanced_labels)


def _with_balanced_labels(labels: Tensor, classes: Tensor, logits: Tensor, thresholds: Thresholds) -> Tensor:
    return torch.stack([labels[:, 0], class_balanced_labels(logits, torch.as_tensor(thresholds[1]))], dim=1)
