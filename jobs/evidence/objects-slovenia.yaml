# Parcels of Slovenia's land-use register, as Sinergise grouped it, in monthly composites of Sentinel-2.
name: objects-slovenia
task: object
taxonomy: ../taxonomies/slovenia.csv
data:
  images: ../../../shared/data/s2-slovenia/S2_L1C_*.tif
  clouds: ../../../shared/data/s2-slovenia/CLM_*.tif
  time: monthly
  labels: {path: ../../../shared/data/s2-slovenia/lulc.gpkg, field: LULC_ID}
  objects: {most_tiles: 6}
  chip: 16
  split: {by: two-blocks, val: 0}
model:
  backbone: {name: lunet, width: 8, blocks: 1}
train: {epochs: 25, batch_size: 12, lr: 3e-3, monitor: oa, augment: {rotation_steps: [5, 30]}}
grid:
  model.method: [flat, lunet-mt, lunet-c2f, lunet-f2c]
  data.split.fold: [0, 1]
  train.seed: [0, 1]
