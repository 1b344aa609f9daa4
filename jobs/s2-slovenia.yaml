# Three clear Sentinel-2 dates of one small area, with Slovenia's land-use register as Sinergise grouped it.
name: s2-slovenia
task: segmentation
taxonomy: taxonomies/slovenia.csv
data:
  images:
    - ../../shared/data/s2-slovenia/S2_L1C_20150711.tif
    - ../../shared/data/s2-slovenia/S2_L1C_20150830.tif
    - ../../shared/data/s2-slovenia/S2_L1C_20150909.tif
  labels: {path: ../../shared/data/s2-slovenia/lulc.gpkg, field: LULC_ID}
  bands: [B02, B03, B04, B05, B06, B07, B08, B8A, B11, B12]
  chip: 16
  stride: 8
model:
  backbone: {name: pixel, context: 2}
  method: bhccm
train: {epochs: 20, batch_size: 32, lr: 3e-3}
