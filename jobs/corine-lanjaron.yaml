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
  backbone: resnet10t
  decoder: unet
  method: sahc
train: {epochs: 20, batch_size: 32, lr: 2e-3, monitor: oa, workers: 2}
