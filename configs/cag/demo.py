# Every phase on generated street scenes, day to dusk, in a minute or two on a CPU.
# It is the paper's method, with one of the paper's open items added: style transfer.
_base_ = ['../_base_/models/tiny_resnet.py', '../_base_/datasets/streets.py', '../_base_/runtime.py']

optim_wrapper = dict(type='OptimWrapper', optimizer=dict(type='AdamW', lr=4e-3, weight_decay=0.01))
_style = dict(style=dict(type='HistogramMatch'))
train_cfg = dict(
    type='CAGTrainLoop',
    pretrain=dict(iters=300),
    warmup=dict(iters=150, lr=2e-3, losses=dict(adversarial=0.01), augment=_style),
    stage=dict(
        iters=100,
        lr=1e-3,
        losses=dict(source_dis=0.3, target_dis=0.3, target_ce=0.7, target_ce_prob=0.7),
        augment=_style,
    ),
    num_stages=3,
)
default_hooks = dict(anchors=dict(relative_margin=0.47), checkpoint=dict(interval=100))
randomness = dict(seed=0)
