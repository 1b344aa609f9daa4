# SAHC, table I: scenes. The epochs, batch and clipping are those of the authors' code.
# The two coarse levels of `resisc45` are landtree's grouping, since the authors' is not published as text.
name: sahc-table1
task: scene
taxonomy: resisc45
data:
  images: data/NWPU-RESISC45
  chip: 224
  split: {val: 0.2, test: 0.2}
model: {decode: independent}
train: {epochs: 50, batch_size: 512, lr: 5e-4, weight_decay: 1e-3, warmup: 0, monitor: oa, augment: {scale: [1, 1.15]}}
tune:
  space:
    train.lr: {log: [1e-6, 1e-3]}
    train.weight_decay: {log: [1e-6, 1e-3]}
    model.method.consensus_weight: {log: [1e-2, 1e2]}
grid:
  model.backbone: [lwganet_l2, mobilenetv2_250, efficientformerv2_s2]
  model.method: [flat, haf, hrn, {name: sahc, level_weights: [0.3, 0.2, 0.5]}]
  train.seed: [0, 1, 2, 3, 4]
  sweep: true
