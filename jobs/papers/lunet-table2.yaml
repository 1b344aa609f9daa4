# LuNet, table 2: ALKIS land-use objects in 20 cm orthophotos, with the height above ground and land-cover scores.
# Train the land-cover model first, on other ground than the objects', and register it as `land-cover`.
name: lunet-table2
task: object
taxonomy: alkis
data:
  images: data/hameln/dop
  labels: {path: data/hameln/objects.gpkg, field: class}
  objects: {layers: {height: data/hameln/ndsm}, scores: "models:/land-cover/latest"}
  chip: 256
  split: {by: two-blocks, val: 0.15}
model: {backbone: lunet}
train:
  epochs: 8  # The paper's epoch holds every rotation of an object, and ours one: give more for the same work.
  batch_size: 12
  optimizer: sgd
  lr: 1e-3
  weight_decay: 5e-4
  schedule: step
  step_epochs: 4
  warmup: 0
  monitor: oa
  augment: {quarter_turns: false, rotation_steps: [5, 30]}
grid:
  variants:
    site:
      hameln: {}
      schleswig:
        data.images: data/schleswig/dop
        data.labels.path: data/schleswig/objects.gpkg
        data.objects.layers.height: data/schleswig/ndsm
    method:
      without messages: {model.method: {name: lunet-mt, messages: false}, model.decode: independent}
      lunet-mt: {model.method: lunet-mt, model.decode: independent}
      lunet-c2f: {model.method: lunet-c2f}
      lunet-f2c: {model.method: lunet-f2c}
  data.split.fold: [0, 1]
  baseline: {method: lunet-mt}
