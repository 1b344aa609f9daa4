# CORINE 2018 polygons by Spain's CNIG as objects in Landsat 8, tested on each half of the area in turn.
name: objects-lanjaron
task: object
taxonomy: corine
data:
  images: ../../../shared/data/corine-lanjaron/landsat8_30m.tif
  labels: {path: ../../../shared/data/corine-lanjaron/clc.gpkg, layer: clc, field: CODE_18}
  objects: {most_tiles: 6}
  chip: 32
  split: {by: two-blocks, val: 0}
model:
  backbone: {name: lunet, width: 8, blocks: 2}
train: {epochs: 15, batch_size: 12, lr: 3e-3, monitor: oa, augment: {rotation_steps: [5, 30]}}
grid:
  model.method: [flat, lunet-mt, lunet-c2f, lunet-f2c]
  data.split.fold: [0, 1]
  train.seed: [0, 1]
