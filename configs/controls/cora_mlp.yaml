# Best of 60 trials: validation 77.01 on splits [0, 1, 2, 3].
data:
  name: cora
  normalize: false
  metric: null
model:
  kind: mlp
  hidden_channels: 32
  num_layers: 1
  input_dropout: 0.4
  dropout: 0.5
  act: relu
  norm: null
  residual: true
  root_weight: false
  share_weights: false
  conv: sheaf
  family: general
  stalk_dim: 2
  order: 3
  sum_stalks: false
  add_laplacian: false
  add_signless: false
  options: null
optim:
  lr: 0.022759166659042856
  weight_decay: 0.003144399233151336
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
