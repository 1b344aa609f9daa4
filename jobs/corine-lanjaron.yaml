# Landsat 8 over Lanjarón, with CORINE 2018 polygons by Spain's CNIG.
name: lanjaron
task: segmentation
taxonomy: corine
data:
  images: ../../shared/data/corine-lanjaron/landsat8_30m.tif
  labels: {path: ../../shared/data/corine-lanjaron/clc.gpkg, layer: clc, field: CODE_18}
  chip: 32
  stride: 8
model:
  backbone: {name: resnet10t, arguments: {channels: [32, 48, 64, 96], stem_width: 16}}
  decoder: {name: unet, width: 8}
  method: multihead
  flips: true
train: {epochs: 10, batch_size: 32, lr: 5e-3, monitor: oa, workers: 2}
