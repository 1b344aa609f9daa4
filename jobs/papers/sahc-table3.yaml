# SAHC, table III: the ablation, on Emilia-Romagna. The consensus weight is that of the authors' code.
name: sahc-table3
task: segmentation
taxonomy: data/elu/classes.csv
data:
  images: data/elu/S2*.SAFE
  labels: data/elu/labels.tif
  time: monthly
  chip: 9
  split: {by: dominant-class, per_class: 1000}
model: {backbone: temporal-swin, decode: independent}
train: {epochs: 50, batch_size: 512, lr: 5e-4, weight_decay: 1e-3, warmup: 0, monitor: mf1}
tune:
  space:
    train.lr: {log: [1e-6, 1e-3]}
    train.weight_decay: {log: [1e-6, 1e-3]}
grid:
  variants:
    method:
      baseline: {model.method: flat}
      multi-level: {model.method: {name: multihead, level_weights: &weights [0.3, 0.2, 0.5]}}
      consensus at inference:
        model.method: {name: sahc, level_weights: *weights, consensus_weight: 0, init: indicator, frozen: true}
      consensus in training:
        model.method: {name: sahc, level_weights: *weights, consensus_weight: 3.43, consensus_inference: false}
      sahc: {model.method: {name: sahc, level_weights: *weights, consensus_weight: 3.43}}
  train.seed: [0, 1, 2, 3, 4]
  sweep: true
