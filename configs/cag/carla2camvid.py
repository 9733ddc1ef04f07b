# The authors' losses and anchors on a small network, for minutes of a CPU. carla2camvid_r50.py has their network.
_base_ = './carla2camvid_paper.py'

model = dict(distance_loss=dict(mode='authors', normalize='none'))
train_cfg = dict(
    stage=dict(
        losses=dict(source_dis=0.7, target_dis=0.7, target_ce=0.5, target_ce_prob=0.5),
        freeze_bn='all',  # BatchNorm has been frozen until now, and setting it free here undoes the warm-up
        separate_domains=True,
        target_on_cells=True,
        pool_ranks=True,
    )
)
default_hooks = dict(anchors=dict(anchor_mean='images'))
