"""Learn whether training works on this machine, with no data and no network."""

import contextlib
import dataclasses
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import torch
from mmengine.device import get_device

from ...errors import CAGError
from .worker import Check

_LONGEST_WAIT = 600  # seconds for one role; NCCL hangs where it is misconfigured
_ON_THE_CPU = 'from mmengine.device import utils; utils.DEVICE = "cpu"; '
_WORK = 'from mmseg_cag.api.selftest.worker import main; main()'


def selftest(ranks: int | None = None, say: Callable[[str], None] = lambda line: None) -> list[Check]:
    """``ranks`` is by default every visible GPU, or two processes where there is none."""
    gpus = torch.cuda.device_count() if get_device() == 'cuda' else 0
    if ranks is None:
        ranks = gpus or 2
    if ranks < 1 or 0 < gpus < ranks:
        raise CAGError(f'--ranks is {ranks}. Give 1 or more, and no more than there are visible GPUs.')
    with socket.socket() as probe:
        probe.bind(('127.0.0.1', 0))
        group = {'MASTER_ADDR': '127.0.0.1', 'MASTER_PORT': str(probe.getsockname()[1]), 'WORLD_SIZE': str(ranks)}
    members = [{**group, 'RANK': str(rank), 'LOCAL_RANK': str(rank), 'OMP_NUM_THREADS': '1'} for rank in range(ranks)]
    roles: dict[str, tuple[str, Sequence[Mapping[str, str]]]] = {
        'reference': ('cpu', [{'CUDA_VISIBLE_DEVICES': ''}]),
        'one_process': (get_device(), [{}]),
        'all_ranks': (f'{ranks} × {"cuda, NCCL" if gpus else "cpu, gloo"}', members),
    }
    checks: list[Check] = []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for role, (place, environments) in roles.items():
            say(f'Training on {place} ...')
            found = _run(role, environments, Path(folder))
            checks += [dataclasses.replace(check, name=f'{place}: {check.name}') for check in found]
    return checks


def _run(role: str, environments: Sequence[Mapping[str, str]], folder: Path) -> Iterator[Check]:
    program = _ON_THE_CPU + _WORK if role == 'reference' else _WORK
    command = [sys.executable, '-c', program, role, get_device(), str(folder)]
    inherited = {name: value for name, value in os.environ.items() if name not in ('RANK', 'LOCAL_RANK', 'WORLD_SIZE')}
    inherited['TORCH_HOME'] = str(folder)
    log, results = folder / f'{role}.log', folder / f'{role}.jsonl'
    with log.open('w') as output, contextlib.ExitStack() as stack:
        processes = []
        for environment in environments:
            process = subprocess.Popen(command, env={**inherited, **environment}, stdout=output, stderr=output)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        deadline = time.monotonic() + _LONGEST_WAIT
        while None in (codes := [process.poll() for process in processes]) and not any(codes):
            if time.monotonic() > deadline:
                break
            time.sleep(0.1)
    yield from (Check(**json.loads(line)) for line in (results.read_text().splitlines() if results.exists() else ()))
    if set(codes) != {0}:
        errors = [line for line in log.read_text(errors='replace').splitlines() if 'Error: ' in line]
        reason = f'exit codes {codes}' if any(codes) else f'no end after {_LONGEST_WAIT} s'
        yield Check('runs', False, '; '.join([reason, *errors[:1]]))
