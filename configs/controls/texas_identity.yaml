# Best of 40 trials: validation 89.32 on splits [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].
data:
  name: texas
  normalize: false
  metric: null
model:
  kind: sheaf
  hidden_channels: 96
  num_layers: 3
  input_dropout: 0.3
  dropout: 0.4
  act: relu
  norm: null
  residual: true
  root_weight: true
  share_weights: false
  conv: sheaf
  family: identity
  stalk_dim: 4
  order: 3
  sum_stalks: false
  add_laplacian: false
  add_signless: false
  options: null
optim:
  lr: 0.022984910367458283
  weight_decay: 0.0031432775899941433
  sheaf_weight_decay: null
  schedule: one_cycle
  label_smoothing: 0.0
  epochs: 100
  patience: 100
  monitor: loss
  eval_every: 5
  batch_size: 32
seed: 0
num_seeds: 1
splits: null
device: cpu
