# CBST (Zou et al., ECCV 2018): rounds of self-training from a source model. Each round labels the most confident
# 20 %, 25 %, ... of the pixels that each class wins.
method = dict(
    name='cbst',
    pretrain=dict(share=0.4),
    # The paper sums over the pixels of both domains, so the few labelled ones must not weigh as much as a whole image.
    stage=dict(share=0.6, losses=dict(target_ce_prob=dict(avg_non_ignore=False))),
    num_stages=4,
    anchors=dict(
        use_anchors=False,
        survey_images=100,
        balance=dict(type='ClassBalancedLabels', keep=0.2, growth=0.05, most=0.5),
    ),
)
