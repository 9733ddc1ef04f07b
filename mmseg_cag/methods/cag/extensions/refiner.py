"""The one interface of everything that stands between the network's output and a stage's labels."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from mmseg.registry import MODELS

from ....errors import CAGError, config_key
from ....records import Settings
from ..labeller import Labeller
from .survey import Survey

Arrays = Mapping[str, np.ndarray]


class Refiner:
    """A base for refiners. Any class that has ``fit`` and ``apply`` will do."""

    # They act from the lowest up. Those that judge the final scores, such as thresholds, have 2 or more.
    order: ClassVar[float] = 1
    needs_anchors: ClassVar[bool] = False

    def fit(self, survey: Survey) -> Arrays:
        """What it learns of the target, as the refiners before it leave that. The stage stores it.

        An entry called ``thresholds``, of shape (2, classes), takes the place of the margin and the probability.
        """
        return {}

    def apply(self, labeller: Labeller, stored: Arrays) -> None:
        """Change how ``labeller`` labels, once a stage. After a resume this is called without :meth:`fit`."""


def build_refiners(settings: Settings, key: str) -> dict[str, Refiner]:
    """From their configs by name, in the order in which they act."""
    refiners = {}
    for name, part in settings.items():
        if not isinstance(part, Mapping):
            raise CAGError(f'{key}.{name} is {part!r}, which is neither a setting nor the config of a refiner.')
        with config_key(key):
            refiners[name] = MODELS.build(dict(part))
        if not all(hasattr(refiners[name], call) for call in ('fit', 'apply')):
            raise CAGError(f'{key}.{name} has no fit and apply. Derive its class from mmseg_cag.methods.Refiner.')
    return dict(sorted(refiners.items(), key=lambda named: getattr(named[1], 'order', Refiner.order)))
