"""``mmseg-cag predict``"""

import argparse

from ..api.predicting import load
from ..api.predicting import segment as segment
from ..api.prediction_files import REVIEW, predict_files
from ..errors import raise_faults


def run(args: argparse.Namespace) -> None:
    segmenter, out = (
        load(args.work_dir, args.phase, getattr(args, 'scale', None)),
        args.out or args.work_dir / 'predictions',
    )
    extras = (getattr(args, name, False) for name in ('probabilities', 'geojson'))
    outcome = predict_files(segmenter, args.images, out, *extras)
    kept = f' {outcome.kept} more were already done.' * bool(outcome.kept)
    print(f'Wrote {outcome.written} label maps and overlays to {out}, from {segmenter.checkpoint}.{kept}')
    print(f'{out / REVIEW} lists them, least trusted first.')
    if odd := outcome.unfamiliar:
        print(f'{len(odd)} are unlike anything seen in training, such as {odd[0]}. Do not trust their labels.')
    raise_faults(outcome.faults, shown=len(outcome.faults))
