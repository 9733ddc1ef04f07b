# All five phases of the paper's method in seconds, on scenes that it generates. The scores mean nothing.
_base_ = ['../_base_/models/tiny_resnet.py', '../_base_/datasets/streets.py', '../_base_/runtime.py']

optim_wrapper = dict(type='OptimWrapper', optimizer=dict(type='AdamW', lr=1e-2))
train_cfg = dict(
    type='CAGTrainLoop',
    pretrain=dict(iters=12),
    warmup=dict(iters=4, lr=1e-3, losses=dict(adversarial=0.01)),
    stage=dict(iters=4, lr=1e-3, losses=dict(source_dis=0.3, target_dis=0.3, target_ce=0.7, target_ce_prob=0.7)),
    num_stages=3,
)
train_dataloader = dict(batch_size=2, dataset=dict(count=7))
target_dataloader = dict(batch_size=2, dataset=dict(dataset=dict(count=5)))
val_dataloader = dict(dataset=dict(count=3))
test_dataloader = val_dataloader
default_hooks = dict(
    anchors=dict(relative_margin=0.1, prob_threshold=0.5), checkpoint=dict(interval=2), logger=dict(interval=2)
)
randomness = dict(seed=0)
