# The time-series networks on five dates of Sentinel-2 and on 68 of NDVI, with Slovenia's land-use register.
name: series-slovenia
task: segmentation
taxonomy: ../taxonomies/slovenia.csv
data:
  images: ../../../shared/data/s2-slovenia/S2_L1C_*.tif
  clouds: ../../../shared/data/s2-slovenia/CLM_*.tif
  time: acquisitions
  labels: ../../../shared/data/s2-slovenia/lulc.tif
  chip: 8
train: {epochs: 6, batch_size: 4, lr: 5e-3}
grid:
  variants:
    dates:
      five: {}
      ndvi:
        data.images: ../../../shared/data/s2-slovenia/ndvi_68dates.tif
        data.clouds: ../../../shared/data/s2-slovenia/cloudmask_68dates.tif
    network:
      transformer: {model.backbone: {name: pixel-transformer, width: 16, layers: 1, positions: true, dropout: 0}}
      convlstm: {model.backbone: {name: convlstm, width: 16}}
      swin: {model.backbone: {name: temporal-swin, widths: [16], depths: [2], heads: [1], windows: [2]}}
