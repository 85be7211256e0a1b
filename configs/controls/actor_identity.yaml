# Best of 40 trials: validation 39.13 on splits [0, 1, 2, 3].
data:
  name: actor
  normalize: true
  metric: null
model:
  kind: sheaf
  hidden_channels: 32
  num_layers: 1
  input_dropout: 0.0
  dropout: 0.6
  act: relu
  norm: null
  residual: true
  root_weight: false
  share_weights: false
  conv: nsd
  family: identity
  stalk_dim: 2
  order: 3
  sum_stalks: false
  add_laplacian: false
  add_signless: false
  options: null
optim:
  lr: 0.029125671385881718
  weight_decay: 0.0019160697580884913
  sheaf_weight_decay: null
  schedule: one_cycle
  label_smoothing: 0.0
  epochs: 80
  patience: 100
  monitor: score
  eval_every: 4
  batch_size: 32
seed: 0
num_seeds: 1
splits: null
device: cpu
