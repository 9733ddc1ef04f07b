"""Say how good a model is on the target, and where to look, without target labels."""

from .hook import AssessmentHook
from .trust import TrustHook

__all__ = ['AssessmentHook', 'TrustHook']
