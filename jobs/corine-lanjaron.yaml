# Landsat 8 over Lanjarón, with CORINE 2018 polygons by Spain's CNIG.
name: lanjaron
task: segmentation
taxonomy: corine
data:
  images: ../../shared/data/corine-lanjaron/landsat8_30m.tif
  labels: {path: ../../shared/data/corine-lanjaron/clc.gpkg, layer: clc, field: CODE_18}
  chip: 32
  stride: 16
model:
  backbone: {name: pixel, width: 32, layers: 1, context: 2}
  method: multihead
train: {epochs: 12, batch_size: 16, lr: 1e-2, average: 0.99, monitor: oa, workers: 2}
