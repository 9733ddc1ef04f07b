# The row "+ L_dis^sP + L_dis^tP" of the paper's ablation table. The paper's figure: 41.2 mIoU.
# Source pixels have true labels, so only the target's term changes to probability labels.
_base_ = '../gta2cs.py'

train_cfg = dict(num_stages=1, stage=dict(losses=dict(_delete_=True, source_dis=0.7, target_dis_prob=0.7)))
