# Best of 40 trials: validation 86.50 on splits [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].
data:
  name: wisconsin
  normalize: false
  metric: null
model:
  kind: sheaf
  hidden_channels: 64
  num_layers: 1
  input_dropout: 0.3
  dropout: 0.5
  act: relu
  norm: null
  residual: true
  root_weight: false
  share_weights: false
  conv: sheaf
  family: identity
  stalk_dim: 2
  order: 3
  sum_stalks: false
  add_laplacian: false
  add_signless: false
  options: null
optim:
  lr: 0.03197625770218145
  weight_decay: 0.008403525245791818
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
