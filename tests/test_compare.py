"""``mmseg-cag compare``, on work dirs that hold only what it reads."""

import csv
import io
import json
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, smoke_config, summary, train
from markdown_it import MarkdownIt

from mmseg_cag import CAGError
from mmseg_cag.cli import main
from mmseg_cag.config_files import config_text
from mmseg_cag.storage.files import write_json
from mmseg_cag.storage.split import ImageSet, Split, write_split

HOSTILE = ['=1+1', 'a|b', '<i>x</i>', '*bold* _x_ `y`', r'\input{a}&50%', '[3] $x^2$ #1', 'two\nlines, "quoted"']


def run(name, score, seed=0, method='cag', classes=('road',), iters=10, finished=True, ranks=1, data='stv', **settings):
    Path(name).mkdir()
    settings = dict(model=dict(backbone=dict(depth=50)), work_dir=name, randomness=dict(seed=seed)) | settings
    method = dict(name=method) if isinstance(method, str) else method
    Path(name, 'resolved_config.py').write_text(config_text({**settings, 'method': method}))
    metrics = {'mIoU': score, 'fog/mIoU': score / 2, 'fog/IoU.fog road': 1, **{f'IoU.{c}': score + 1 for c in classes}}
    phases = [dict(name='pretrain', iters=0, metrics=dict(mIoU=99)), dict(name='stage1', iters=iters, metrics=metrics)]
    planned = ['pretrain', 'stage1', *([] if finished else ['stage2'])]
    write_json(Path(name, 'summary.json'), dict(phases=phases, planned=planned, chosen='pretrain'))
    write_json(Path(name, 'run.json'), dict(ranks=ranks))
    sets = {
        key: ImageSet([f'{name}.png'], [image], [''])
        for key, image in zip(('source', 'target', 'validation'), data, strict=True)
    }
    write_split(Path(name, 'split.json'), Split(sets))
    return name


def rows_of(printed, *keys):
    return [[row[key] for key in keys] for row in json.loads(printed.out)['rows']]


def lying_in(root, **options):
    loader = dict(dataset=dict(data_root=root, data_prefix=dict(img_path='images'), **options))
    return dict(root=root, train_dataloader=loader, val_dataloader=loader)


@pytest.fixture
def compare(capsys):
    def call(*words):
        assert main(['compare', *map(str, words)]) == 0
        return capsys.readouterr()

    return call


def test_seeds_share_a_row_of_their_last_phases(compare):
    runs = [run(f'c{seed}', score, seed, resume=bool(seed)) for seed, score in enumerate((40, 42, 47))]
    printed = compare(*runs, './c0', run('s', 30, method='source_only'), '--json')
    rows = [[row[key] for key in ('name', 'seeds', 'mIoU', 'sd', 'IoU')] for row in json.loads(printed.out)['rows']]
    assert rows == [['cag', 3, 43, 3.61, {'road': 44}], ['source_only', 1, 30, None, {'road': 31}]]  # sd = sqrt(13)
    assert printed.err == ''
    assert '43.0 ± 3.6 | 44.0' in compare(*runs).out
    assert compare(*runs, '--format', 'csv', '--metric', 'fog/mIoU').out.splitlines() == [
        'name,seeds,fog/mIoU,sd,fog road',
        'cag,3,21.50,1.80,1.00',
    ]


def test_rows_are_named_by_what_differs(compare):
    deeper = dict(backbone=dict(depth=101))
    runs = [run('a', 1), run('b', 2, model=deeper), run('c', 3, method=None, x=1), run('d', 4, method=None, x=2)]
    names = [row['name'] for row in json.loads(compare(*runs, '--json').out)['rows']]
    assert names == ['cag (model.backbone.depth=50)', 'cag (model.backbone.depth=101)', 'x=1', 'x=2']


@pytest.mark.parametrize(
    ('change', 'warning'),
    [
        (
            dict(model=dict(backbone=dict(depth=101))),
            'differ in network, so not in the method alone: model.backbone.depth',
        ),
        (dict(train_dataloader=dict(batch_size=8)), 'differ in data'),
        (dict(default_hooks=dict(scale=dict(type='ScaleSearchHook'))), 'in the method alone: default_hooks.scale'),
        (dict(data='sxv'), 'differ in data, so not in the method alone: target'),
        (dict(val_evaluator=dict(unscored=['sky'])), 'scored in different ways: evaluator.unscored'),
        (dict(iters=11), 'differ in length: they took 10, 11 steps'),
        (dict(ranks=4), 'had 1, 4 ranks'),
        (dict(finished=False), 'b is unfinished'),
        (dict(method='cag'), 'the seed 0 more than once'),
        (dict(model=dict(backbone=dict(depth=50), distance_loss=dict(mode='authors'))), None),
        (
            dict(
                method=dict(name='oracle', uses_target_labels=True), data='ttv', train_dataloader=dict(dataset='target')
            ),
            None,
        ),
    ],
)
def test_an_unfair_table_draws_a_warning(compare, change, warning):
    printed = compare(run('a', 1), run('b', 2, **{'method': 'dacs', **change}))
    assert warning in printed.err if warning else printed.err == ''
    assert ('trained on target labels' in printed.out) == ('uses_target_labels' in str(change))


def test_an_unfinished_run_does_not_enter_the_mean(compare):
    (row,) = json.loads(compare(run('a', 10), run('b', 20, seed=1, finished=False), '--json').out)['rows']
    assert (row['seeds'], row['mIoU']) == (1, 10)


def test_a_repeated_seed_counts_once(compare):
    printed = compare(run('a', 10), run('again', 11), run('b', 20, seed=1), '--json')
    assert rows_of(printed, 'seeds', 'mIoU') == [[2, 15]]
    assert 'again is left out' in printed.err


def test_data_is_known_by_its_content_and_not_by_its_folder(compare):
    runs = [run(f'copy{seed}', 10 + seed, seed, **lying_in(f'/job{seed}')) for seed in range(2)]
    assert rows_of(compare(*runs, '--json'), 'name', 'seeds') == [['cag', 2]]
    other = run('other', 30, 2, data='xtv', **lying_in('/job0'))
    assert rows_of(compare(*runs, other, '--json'), 'seeds', 'mIoU') == [[2, 10.5], [1, 30]]


def test_scores_on_other_images_or_by_another_pipeline_are_never_averaged(compare):
    runs = [run('a', 10, **lying_in('val')), run('b', 20, 1, data='stx', **lying_in('val'))]
    assert compare(*runs, '--format', 'csv').out.splitlines() == [
        'name,seeds,val [a],val [a] sd,val [b],val [b] sd',
        'cag,1,10.00,,20.00,',
    ]
    resized = run('c', 30, 2, **{**lying_in('val'), 'val_dataloader': dict(dataset=dict(pipeline=[dict(scale=9)]))})
    assert rows_of(compare('a', resized, '--json'), 'seeds', 'mIoU') == [[1, 10], [1, 30]]


def test_a_run_whose_config_changed_on_the_way_is_no_seed_of_the_new_one(compare, capsys, finished_run):
    shutil.copytree(finished_run, 'run')
    changes = {'resume': True, 'default_hooks.report': None}
    with pytest.raises(CAGError, match='scores are those of another `model`'):
        train(smoke_config('run', {**changes, 'model.decode_head.align_corners': True}))
    for _ in range(2):  # it is remembered once the stored config is the new one
        train(smoke_config('run', {**changes, 'optim_wrapper.optimizer.lr': 1}))
    shutil.copytree('run', 'whole')
    write_json(Path('whole/run.json'), dict(ranks=1))
    capsys.readouterr()
    assert rows_of(compare('run', 'whole', '--json'), 'name') == [['run (changed_midway=run)'], ['whole']]


def test_one_model_is_tabled_on_the_sets_that_it_was_tested_on(compare, capsys, finished_run):
    def tested(folder, checkpoint, *flags, split='val'):
        dataset = dict(split=split, metainfo=dict(name=split), count=3)
        Path('c.py').write_text(config_text(smoke_config(folder, {'test_dataloader.dataset': dataset}).to_dict()))
        assert main(['test', 'c.py', str(checkpoint), *flags]) == 0
        (log,) = Path(folder).glob('*/*.json')  # mmengine's own record, which scripts find in this way
        return json.loads(log.read_text())['mIoU']

    last = finished_run / 'stage3/model.pth'
    Path('given.pth').write_bytes(last.read_bytes())
    scores = [
        tested('by_day', last, split='source'),
        tested('early', finished_run / 'pretrain/model.pth'),
        tested('flipped', last, '--tta'),
        tested('given', 'given.pth'),
    ]
    capsys.readouterr()
    name, own = finished_run.name, summary(finished_run)['phases'][-1]['metrics']['mIoU']
    found = rows_of(compare('by_day', 'early', 'flipped', 'given', finished_run, '--json'), 'name', 'set', 'mIoU')
    assert found == [
        [name, 'source', scores[0]],
        [name, 'val', own],
        [f'{name} (checkpoint=pretrain/model.pth)', 'val', scores[1]],
        [f'{name} (tta=True)', 'val', scores[2]],
        ['given.pth', 'val', scores[3]],
    ]


def test_names_stay_text_in_every_format(compare):
    run('a', 1, classes=HOSTILE)
    shown = [name.replace('\n', ' ') for name in HOSTILE]
    assert list(json.loads(compare('a', '--json').out)['rows'][0]['IoU']) == HOSTILE
    assert next(csv.reader(io.StringIO(compare('a', '--format', 'csv').out)))[4:] == ["'=1+1", *shown[1:]]
    tokens = MarkdownIt().enable('table').parse(compare('a', '--format', 'markdown').out)
    cells = [[(part.type, part.content) for part in token.children] for token in tokens if token.type == 'inline']
    assert cells[3:10] == [[('text', name)] for name in shown]
    header = compare('a', '--format', 'latex').out.splitlines()[2]
    assert header.split(' & ')[4:9] == [
        r'a\textbar{}b',
        r'\textless{}i\textgreater{}x\textless{}/i\textgreater{}',
        r'{*}bold{*} \_x\_ `y`',
        r'\textbackslash{}input\{a\}\&50\%',
        r'{[}3{]} \$x\textasciicircum{}2\$ \#1',
    ]
    assert all(name in compare('a').out.splitlines()[1] for name in shown)


def test_bad_input_is_named(capsys):
    assert main(['compare', 'nowhere']) == main(['compare', run('a', 1), '--metric', 'mIoU16']) == 1
    errors = capsys.readouterr().err
    assert 'nowhere is no work dir' in errors
    assert 'a has no mIoU16 to compare. Give --metric one of mIoU, fog/mIoU.' in errors


def test_a_real_run_and_one_of_the_first_release(compare, finished_run):
    for work_dir in (finished_run, ROOT / 'tests/format1/finished'):
        (row,) = json.loads(compare(work_dir, '--json').out)['rows']
        assert (row['name'], row['mIoU']) == (work_dir.name, summary(work_dir)['phases'][-1]['metrics']['mIoU'])
