"""What ``AnchorHook`` offers beyond the paper: passes over a sample, several anchors a class, and refiners."""

from .options import KEY, Extensions
from .refiner import Refiner
from .survey import Survey

__all__ = ['KEY', 'Extensions', 'Refiner', 'Survey']
