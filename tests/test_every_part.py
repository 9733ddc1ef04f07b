"""Whatever is registered goes through a stage on two ranks, so a new part is covered as soon as it exists."""

import pytest
import torch
from helpers import paired, run_processes, same_weights, smoke_config
from mmseg.registry import HOOKS, MODELS

ARGUMENTS = {'masked_consistency': dict(patch=8)}


def ours(registry):
    """Each class once, though it may be registered under an earlier name too."""
    names = {kind: name for name, kind in registry.module_dict.items() if kind.__module__.startswith('mmseg_cag.')}
    return {name: kind for kind, name in names.items()}


def everything():
    """Changes to the smoke config. A stage has one teacher and one sampler, so there is a stage for each."""
    losses, augment, labelling, teachers, samplers, stage = {}, {}, {}, [], [], {}
    for name, kind in ours(MODELS).items():
        part = dict(ARGUMENTS.get(name, {}), type=name)
        if hasattr(kind, 'start_from'):
            teachers.append(part)
        elif hasattr(kind, 'needs'):
            losses[name] = dict(part, weight=0.01)
        elif hasattr(kind, 'apply') and hasattr(kind, 'fit'):
            labelling[name] = part
        elif hasattr(kind, 'order'):
            augment[name] = part
        elif hasattr(kind, 'draw'):
            samplers.append(part)
        elif name.endswith('Weights'):
            stage['class_weights'] = part
        else:
            assert issubclass(kind, torch.nn.Module), f'say where {name} goes in a config'
    assert {'Consensus', 'ShareGuard', 'ClassBalancedLabels'} <= set(labelling)
    losses['_delete_'] = True
    taught = {name: losses.pop(name) for name in list(losses) if name in MODELS and MODELS.get(name).needs.teacher}
    changes = {
        'train_cfg.stage': dict(stage, iters=2, losses=losses, augment=augment),
        'default_hooks.anchors': labelling,
    }
    for number, teacher in enumerate([None, *teachers], 1):
        own = dict(teacher=teacher, sampler=samplers[number % len(samplers)], losses=taught if teacher else {})
        changes |= {f'train_cfg.stage{number}': own, 'train_cfg.num_stages': number}
    given = {hook['type'] for hook in smoke_config('unused').default_hooks.values()} | {'DeferredRuntimeInfoHook'}
    return changes, [name for name in ours(HOOKS) if name not in given]


@pytest.mark.parametrize('pair', [False, True], ids=['one network', 'a pair'])
def test_every_part_and_hook_on_two_ranks(tmp_path, pair):
    changes, hooks = everything()
    changes |= {'train_cfg.pretrain.iters': 2, 'train_cfg.warmup.iters': 1, 'train_dataloader.dataset.count': 11}
    if pair:
        changes |= {key: value for key, value in paired(tmp_path).items() if not key.startswith('default_hooks')}
    changes['custom_hooks'] = [dict(type=name) for name in (*hooks, 'KeepEachRanksWeights')]
    assert run_processes(tmp_path / 'run', changes, ranks=2) == [0, 0]
    last = f'stage{changes["train_cfg.num_stages"]}'
    assert same_weights(*(torch.load(tmp_path / f'run/{last}_rank{rank}.pt') for rank in (0, 1)))
