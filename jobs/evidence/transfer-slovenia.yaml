# TransLU from TerraMesh to one date of Slovenia, beside fine-tuning and a start from scratch.
# Run `landtree train jobs/s2-terramesh.yaml` in the same workspace first.
name: transfer-slovenia
task: segmentation
taxonomy: ../taxonomies/slovenia.csv
data:
  images: ../../../shared/data/s2-slovenia/S2_L1C_20150711.tif
  labels: ../../../shared/data/s2-slovenia/lulc.tif
  chip: 32
  stride: 16
model:
  backbone: resnet10t
  decoder: {name: upernet, width: 64}
train: {epochs: 15, batch_size: 8, lr: 2e-3}
grid:
  variants:
    start:
      scratch: {model.method: bhccm}
      fine-tuned:
        model.method: {name: translu, source: &source "models:/s2-terramesh/latest", cdks: false, cdsa: false}
      cdks:
        model.method: {name: translu, source: *source, cdsa: false}
      translu:
        model.method:
          {name: translu, source: *source, shared: {woody: trees, farmland: [crops, rangeland], artificial: built area}}
  train.seed: [0, 1, 2]
  baseline: {start: scratch}
