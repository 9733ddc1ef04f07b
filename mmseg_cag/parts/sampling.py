"""Rare-class sampling of the source."""

from dataclasses import dataclass

import numpy as np
from mmseg.registry import MODELS


@MODELS.register_module()
@dataclass
class RareClassSampler:
    """Draws a class, favouring rare ones, and then an image that shows it. ``RandomClassCrop`` keeps it in view.

    Args:
        probability: The share of source samples drawn this way; the rest follow the shuffled order.
        power: A class is drawn in proportion to its pixel share raised to ``-power``.
    """

    probability: float = 0.5
    power: float = 0.5

    def fit(self, pixels: np.ndarray) -> None:
        """``pixels[image, class]`` counts the source's labels."""
        totals = pixels.sum(0)
        # Capped, so that a class of a few stray pixels cannot take every draw.
        shares = np.maximum(totals / totals.sum(), 1e-3 / len(totals))
        weights = np.where(totals > 0, shares**-self.power, 0)
        self._classes = weights / weights.sum()
        self._images = np.sqrt(pixels)

    def draw(self, random: np.random.Generator) -> tuple[int, int] | None:
        """An (image, class), or ``None`` to take the next image in order."""
        if random.random() >= self.probability:
            return None
        index = int(random.choice(len(self._classes), p=self._classes))
        weights = self._images[:, index]
        return int(random.choice(len(weights), p=weights / weights.sum())), index
