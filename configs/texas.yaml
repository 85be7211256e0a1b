# Best of 40 trials: validation 89.49 on splits [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].
data:
  name: texas
  normalize: false
  metric: null
model:
  kind: sheaf
  hidden_channels: 96
  num_layers: 2
  input_dropout: 0.2
  dropout: 0.5
  act: relu
  norm: null
  residual: true
  root_weight: false
  share_weights: false
  conv: sheaf
  family: general
  stalk_dim: 4
  order: 3
  sum_stalks: false
  add_laplacian: false
  add_signless: false
  options: null
optim:
  lr: 0.00684213192724044
  weight_decay: 0.006710476106324799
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
