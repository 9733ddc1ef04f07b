# The row "CAG-UDA (Stage 3)" of the paper's ablation table. The paper's figure: 50.2 mIoU.
_base_ = '../gta2cs.py'

train_cfg = dict(num_stages=3)
