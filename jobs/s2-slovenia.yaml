# Monthly composites of five Sentinel-2 dates, with Slovenia's land-use register as Sinergise grouped it.
name: s2-slovenia
task: segmentation
taxonomy: taxonomies/slovenia.csv
data:
  images: ../../shared/data/s2-slovenia/S2_L1C_*.tif
  clouds: ../../shared/data/s2-slovenia/CLM_*.tif
  time: monthly
  labels: {path: ../../shared/data/s2-slovenia/lulc.gpkg, field: LULC_ID}
  chip: 16
  stride: 8
model:
  backbone: {name: pixel, context: 2}
  method: {name: sahc, variant: journal, neck: null}
train: {epochs: 20, batch_size: 8, lr: 3e-3}
