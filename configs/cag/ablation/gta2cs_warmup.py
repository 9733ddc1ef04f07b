# The row "Warm-up" of the paper's ablation table. The paper's figure: 41.4 mIoU.
_base_ = '../gta2cs.py'

train_cfg = dict(num_stages=0)
