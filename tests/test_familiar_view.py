"""Which view of the target a model labels when its source is gone. test_api.py adapts to negatives from end to end."""

from dataclasses import replace

import pytest
import torch
from helpers import smoke_model

from mmseg_cag.models import familiar_view


@pytest.mark.parametrize(
    ('distances', 'surenesses', 'wanted'),
    [
        # As it is, grey, negative and grey negative; then each with matched levels. Measured on real shifts.
        (
            (0.660, 0.608, 0.533, 0.426, 0.381, 0.144, 0.275, 0.187),
            (0.825, 0.814, 0.833, 0.855, 0.791, 0.840, 0.869, 0.866),
            'negative, matched',
        ),
        (
            (0.263, 0.227, 0.144, 0.177, 0.249, 0.148, 0.149, 0.115),
            (0.392, 0.378, 0.407, 0.383, 0.400, 0.365, 0.418, 0.395),
            'as it is',
        ),
        (
            (0.078, 0.150, 0.202, 0.190, 0.043, 0.107, 0.087, 0.110),
            (0.854, 0.849, 0.844, 0.825, 0.834, 0.843, 0.823, 0.829),
            'as it is',
        ),
    ],
    ids=['the nearest has the wrong contrast', 'the nearest and the surest both ruin it', 'matched levels harm'],
)
def test_a_view_needs_both_nearer_statistics_and_a_surer_model(monkeypatch, distances, surenesses, wanted):
    distances, surenesses = iter(distances), iter(surenesses)
    monkeypatch.setattr(familiar_view, 'source_norms', lambda model: [None])
    monkeypatch.setattr(familiar_view, 'matched', lambda _, crops, view: replace(view, name=f'{view.name}, matched'))
    monkeypatch.setattr(familiar_view, 'statistics_distance', lambda *_: next(distances))
    monkeypatch.setattr(familiar_view, 'sureness', lambda logits: next(surenesses))
    assert familiar_view.familiar_view(smoke_model().eval(), torch.zeros(1, 3, 32, 32)).name == wanted
