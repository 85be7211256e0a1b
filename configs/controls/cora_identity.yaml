# Best of 60 trials: validation 89.04 on splits [0, 1, 2, 3].
data:
  name: cora
  normalize: false
  metric: null
model:
  kind: sheaf
  hidden_channels: 32
  num_layers: 2
  input_dropout: 0.7000000000000001
  dropout: 0.4
  act: null
  norm: null
  residual: true
  root_weight: false
  share_weights: false
  conv: poly_sheaf
  family: identity
  stalk_dim: 2
  order: 3
  sum_stalks: false
  add_laplacian: false
  add_signless: false
  options: null
optim:
  lr: 0.011686579938659515
  weight_decay: 0.028545367391526598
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
