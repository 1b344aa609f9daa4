# Five Sentinel-2 patches of TerraMesh in five UTM zones, with Esri's model-labelled land cover.
name: s2-terramesh
task: segmentation
taxonomy: taxonomies/terramesh.csv
data:
  images: ../../shared/data/s2-terramesh/S2L2A
  labels: {path: ../../shared/data/s2-terramesh/LULC, ignore: [8]}  # 8 is cloud
  band_names: [B01, B02, B03, B04, B05, B06, B07, B08, B8A, B09, B11, B12]
  chip: 32
model:
  backbone: resnet10t
  decoder: {name: upernet, width: 64}
  method: sahc
train: {epochs: 30, batch_size: 16, lr: 2e-3}
