# Algorithm 1 as the authors' code trains it. An epoch is one pass over the target set.
optim_wrapper = dict(type='OptimWrapper', optimizer=dict(type='SGD', lr=1e-4, momentum=0.9, weight_decay=2e-4))
discriminator_optimizer = dict(type='Adam', lr=1e-4, betas=(0.9, 0.99))
# Their rate is for a batch of 4, which is one image on each of four GPUs. Another batch scales it in proportion.
auto_scale_lr = dict(enable=True, base_batch_size=4)

_step = dict(freeze_bn='none', separate_domains=True, pool_ranks=True)
# 84 epochs of 743 whole batches, which end before the poly decay does.
_length = dict(epochs=84, drop_last=True, decay_share=62_412 / 90_000)
train_cfg = dict(
    type='CAGTrainLoop',
    # These two phases were not released. Pretraining is as long as a stage, and the warm-up is the paper's.
    pretrain=dict(**_length, **_step),
    warmup=dict(epochs=20, losses=dict(adversarial=0.01), **_step),
    stage=dict(
        losses=dict(source_dis=0.7, target_dis=0.7, target_ce=0.5, target_ce_prob=0.5),
        target_on_cells=True,
        **_length,
        **_step,
    ),
    num_stages=3,
)
