"""Runs the phases: the schedule, the loop, the passes that open a stage, checkpoints and scoring."""

from .assessment import AssessmentHook, EnsembleWeightHook
from .labelling.anchor_hook import AnchorHook
from .optim import PhaseOptimWrapper
from .recovery.checkpoint_hook import PhaseCheckpointHook
from .running.cached_features import CachedFeaturesHook
from .running.drawing import InputVisualizationHook
from .running.loop import CAGTrainLoop
from .running.metric import ClassIoUMetric
from .running.runner import CAGRunner
from .running.tuning import CudnnBenchmarkHook

__all__ = [
    'AnchorHook',
    'AssessmentHook',
    'CAGRunner',
    'CAGTrainLoop',
    'CachedFeaturesHook',
    'ClassIoUMetric',
    'CudnnBenchmarkHook',
    'EnsembleWeightHook',
    'InputVisualizationHook',
    'PhaseCheckpointHook',
    'PhaseOptimWrapper',
]
