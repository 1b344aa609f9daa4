# SAHC, table II: a year of Sentinel-2 over tiles 32TPQ (Emilia-Romagna's land use) and 22KGV (ESA HRLC).
# Write Emilia's 5/18/80 classes into data/elu/classes.csv. Level 2 of `hrlc` is partly landtree's grouping.
name: sahc-table2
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
    model.method.consensus_weight: {log: [1e-2, 1e2]}
grid:
  variants:
    dataset:
      elu: {}
      hrlc: {taxonomy: hrlc, data.images: data/hrlc/S2*.SAFE, data.labels: data/hrlc/labels.tif}
  model.backbone: [temporal-swin, pixel-transformer, convlstm]
  model.method: [flat, haf, hrn, {name: sahc, level_weights: [0.3, 0.2, 0.5]}]
  train.seed: [0, 1, 2, 3, 4]
  sweep: true
