"""The figures behind what the report folds away: each phase's scores and pictures, the losses and the anchors."""

from collections import defaultdict

import numpy as np

from ..records import Stored
from . import charts
from .record import RunRecord


def phase_metrics(run: RunRecord) -> dict[str, Stored]:
    return {phase.name: phase.result['metrics'] for phase in run.phases if 'mIoU' in phase.result.get('metrics', {})}


def by_phase(scored: dict[str, Stored], key: str) -> list[float | None]:
    return [metrics.get(key) for metrics in scored.values()]


def score_chart(scored: dict[str, Stored]) -> bytes:
    return charts.bars(tuple(scored), tuple(metrics['mIoU'] for metrics in scored.values()))


def phase_predictions(run: RunRecord) -> tuple[Stored, dict[str, np.ndarray]]:
    """The last finished phase's probe, and each phase's predictions for the images that it shows."""
    probes = {phase.name: phase.probe for phase in run.finished if phase.probe}
    last = next(reversed(probes.values()), {})
    return last, {
        name: probe['predictions'][last['shown']] for name, probe in probes.items() if probe['names'] == last['names']
    }


def loss_charts(run: RunRecord) -> dict[str, bytes]:
    terms = defaultdict(list)
    for phase in (phase for phase in run.phases if phase.curves.get('points')):
        points = phase.curves['points']
        for term in (key for key in points[0] if 'loss' in key):
            line = tuple((point['iter'], point[term]) for point in points if term in point)
            terms[term].append(charts.Series(phase.name, phase.curves['start'], line))
    return {term: charts.curve(term, tuple(phases)) for term, phases in terms.items()}


def anchored_classes(run: RunRecord, present: np.ndarray) -> list[str]:
    return [run.classes[index] for index in np.flatnonzero(present)]


def anchor_distances(anchors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(anchors[:, None] - anchors[None], axis=2)


def active_shares(labelling: Stored) -> tuple[np.ndarray, np.ndarray]:
    """Of the pixels, by anchor labels and by probability labels: each class's, and last that of no class."""
    pairs = labelling['pairs']
    return pairs.sum(1) / pairs.sum(), pairs.sum(0) / pairs.sum()


def margin_chart(labelling: Stored, index: int) -> bytes:
    counts, threshold = labelling['margin_histograms'][index], labelling['thresholds'][0, index]
    return charts.histogram(tuple(counts.tolist()), float(labelling['margin_limit']), float(threshold))


def feature_chart(run: RunRecord, labelling: Stored) -> bytes:
    colours = (np.array(run.palette) / 255).tolist()

    def rows(name: str) -> charts.Rows:
        points = labelling[f'{name}_points'].tolist()
        return tuple((x, y, *colours[int(label)]) for x, y, label in points if label < len(run.classes))

    return charts.scatter(rows('source'), rows('target'), rows('anchor'))
