"""What the authors' code was given when its outputs in ``authors/`` were recorded."""

import zlib
from pathlib import Path

import numpy as np
import torch

REFERENCE = Path(__file__).parent / 'authors'


def seeded_weights():
    """A state dict under the authors' names, in which each tensor is drawn from a seed that its name gives."""
    state = {}
    for line in (REFERENCE / 'released-network-keys.tsv').read_text().splitlines():
        key, _, sides = line.partition('\t')
        shape = [int(side) for side in sides.split(',') if side.strip().isdigit()]
        z = np.random.RandomState(zlib.crc32(key.encode())).standard_normal(shape)
        positive = key.endswith(('weight', 'running_var'))
        z = z / np.sqrt(np.prod(shape[1:])) if len(shape) == 4 else 1 + 0.1 * abs(z) if positive else 0.1 * z
        state[key] = torch.tensor(z).float() if shape else torch.tensor(0)
    return state
