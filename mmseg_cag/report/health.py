"""Signs of how adaptation is going, from the model's own output on the target."""

from dataclasses import dataclass, field

import numpy as np

from .record import RunRecord

# A class starves when it keeps less than this part of the share that it had before the first stage,
STARVING_RATIO = 0.5
# and that share was large enough to measure.
SMALLEST_SHARE = 0.002
# A class takes over when it has gained this part of all the pixels that were not yet its own,
TAKEOVER_GAIN = 0.15
# or when its share has grown this many times over, and by this much at least.
TAKEOVER_RATIO, SMALLEST_GAIN = 3, 0.02


@dataclass
class Health:
    phase: str
    shares: np.ndarray  # of the predicted pixels, by class
    change: float | None = None  # pixels whose class differs from the phase before
    drift: float | None = None  # total variation of the shares, from before the first stage
    agreement: float | None = None  # of the nearest anchor and the classifier, when the stage opened
    warnings: list[str] = field(default_factory=list)


def share_warnings(classes: list[str], before: np.ndarray, after: np.ndarray) -> list[str]:
    warnings = []
    for name, old, new in zip(classes, before, after, strict=True):
        moved = f'its share of the predicted target pixels went from {old:.1%} to {new:.1%}'
        if old >= SMALLEST_SHARE and new < STARVING_RATIO * old:
            warnings.append(
                f'{name} is starving: {moved}. If the pictures show it being lost, take an earlier phase (--phase), or '
                'label a few images that show it (--target-labels).'
            )
        elif new - old > TAKEOVER_GAIN * (1 - old) or new > max(TAKEOVER_RATIO * old, old + SMALLEST_GAIN):
            warnings.append(
                f'{name} is taking over: {moved}. If the pictures show it spreading, take an earlier phase (--phase), '
                'or label a few images (--target-labels).'
            )
    return warnings


def assess(run: RunRecord) -> list[Health]:
    """One entry for each finished phase."""
    rows: list[Health] = []
    previous, reference = None, None
    for phase in (phase for phase in run.phases if phase.probe and phase.result):
        predicted = phase.probe['predictions']
        row = Health(phase.name, np.bincount(predicted.ravel(), minlength=len(run.classes)) / predicted.size)
        if previous is not None and previous.shape == predicted.shape:
            row.change = float((previous != predicted).mean())
        if 'agreement' in phase.labelling:
            row.agreement = float(phase.labelling['agreement'])
        if reference is None or not phase.name.startswith('stage'):
            reference = row.shares
        else:
            row.drift = float(np.abs(row.shares - reference).sum() / 2)
            row.warnings = share_warnings(run.classes, reference, row.shares)
        previous = predicted
        rows.append(row)
    return rows
