"""Runs the phases: the schedule, the loop, the passes that open a stage, checkpoints and scoring."""

from .anchor_hook import AnchorHook
from .checkpoint_hook import PhaseCheckpointHook
from .loop import CAGTrainLoop
from .metric import ClassIoUMetric
from .optim import PhaseOptimWrapper
from .runner import CAGRunner

__all__ = ['AnchorHook', 'CAGRunner', 'CAGTrainLoop', 'ClassIoUMetric', 'PhaseCheckpointHook', 'PhaseOptimWrapper']
