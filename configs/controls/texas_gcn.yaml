# Best of 40 trials: validation 87.97 on splits [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].
data:
  name: texas
  normalize: false
  metric: null
model:
  kind: gcn
  hidden_channels: 64
  num_layers: 1
  input_dropout: 0.0
  dropout: 0.30000000000000004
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
  lr: 0.040576641056687006
  weight_decay: 0.014848300956629092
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
