"""``mmseg-cag export``"""

import argparse

from ..api.exporting import export
from ..api.exporting import plain_config as plain_config
from ..api.onnx_export import export_onnx
from ..api.predicting import Segmenter
from ..api.trained import load_config, trained_files
from ..errors import CAGError


def run(args: argparse.Namespace) -> None:
    phase = getattr(args, 'phase', None)
    if phase and (args.checkpoint or not args.source.is_dir()):
        raise CAGError('--phase picks a checkpoint of a work dir. Give a work dir, and no checkpoint.')
    config, checkpoint = trained_files(args.source, phase) if args.source.is_dir() else (args.source, None)
    checkpoint = args.checkpoint or checkpoint
    cfg = load_config(config)
    if checkpoint is None:
        raise CAGError(f'Give a checkpoint after {config}, or give a work dir in its place.')
    probabilities = getattr(args, 'probabilities', False)
    if probabilities and not args.onnx:
        raise CAGError("--probabilities is a second output of the ONNX file. Add --onnx, or read mmseg's seg_logits.")
    segmenter = Segmenter(cfg, checkpoint)
    if getattr(args, 'onnx', False):
        print(f'Wrote {export_onnx(segmenter, args.out, probabilities)}, from {checkpoint}.')
        return
    needs = ', '.join(export(segmenter, args.out)) or 'nothing'
    print(f'Wrote config.py and model.pth to {args.out}, from {checkpoint}. Beside mmseg, they need {needs}.')
