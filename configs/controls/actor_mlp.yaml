# Best of 40 trials: validation 39.25 on splits [0, 1, 2, 3].
data:
  name: actor
  normalize: true
  metric: null
model:
  kind: mlp
  hidden_channels: 32
  num_layers: 2
  input_dropout: 0.0
  dropout: 0.0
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
  lr: 0.02429447503068227
  weight_decay: 0.0018370840434247502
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
