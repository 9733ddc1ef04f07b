# The row "+ L_CE^tP" of the paper's ablation table. The paper's figure: 44.3 mIoU.
_base_ = '../gta2cs.py'

train_cfg = dict(num_stages=1, stage=dict(losses=dict(_delete_=True, target_ce_prob=0.5)))
