# Best of 60 trials: validation 74.48 on splits [0, 1, 2, 3].
data:
  name: citeseer
  normalize: false
  metric: null
model:
  kind: mlp
  hidden_channels: 32
  num_layers: 1
  input_dropout: 0.7000000000000001
  dropout: 0.5
  act: relu
  norm: null
  residual: false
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
  lr: 0.012584515989486407
  weight_decay: 0.0026094585715645316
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
