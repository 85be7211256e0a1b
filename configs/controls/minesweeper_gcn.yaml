# Best of 4 trials: validation 96.98 on splits [0].
data:
  name: minesweeper
  normalize: false
  metric: null
model:
  kind: gcn
  hidden_channels: 16
  num_layers: 16
  input_dropout: 0.0
  dropout: 0.1
  act: gelu
  norm: batch_norm
  residual: true
  root_weight: true
  share_weights: true
  conv: sheaf
  family: general
  stalk_dim: 2
  order: 3
  sum_stalks: false
  add_laplacian: false
  add_signless: false
  options: null
optim:
  lr: 0.021291152171408163
  weight_decay: 9.726326852628783e-05
  sheaf_weight_decay: null
  schedule: one_cycle
  label_smoothing: 0.0
  epochs: 300
  patience: 300
  monitor: score
  eval_every: 10
  batch_size: 32
seed: 0
num_seeds: 1
splits: null
device: cpu
