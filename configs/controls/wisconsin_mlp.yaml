# Best of 40 trials: validation 87.38 on splits [0, 1, 2, 3, 4, 5, 6, 7, 8, 9].
data:
  name: wisconsin
  normalize: false
  metric: null
model:
  kind: mlp
  hidden_channels: 64
  num_layers: 1
  input_dropout: 0.1
  dropout: 0.8
  act: elu
  norm: null
  residual: true
  root_weight: true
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
  lr: 0.028947016200403314
  weight_decay: 0.007175569477166879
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
