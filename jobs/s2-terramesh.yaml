# Five Sentinel-2 patches of TerraMesh in five UTM zones, with Esri's model-labelled land cover.
name: s2-terramesh
task: segmentation
taxonomy: taxonomies/terramesh.csv
data:
  images: ../../shared/data/s2-terramesh/S2L2A
  labels: {path: ../../shared/data/s2-terramesh/LULC, ignore: [8]}  # 8 is cloud
  sensor: sentinel-2
  offset: {433D*: -1000}  # This patch kept its offset; `landtree check` warns of it.
  chip: 32
model:
  backbone: resnet10t
  decoder: {name: upernet, width: 64}
  method: multihead
train: {epochs: 15, batch_size: 16, lr: 2e-3}
