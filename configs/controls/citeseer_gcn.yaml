# Best of 60 trials: validation 78.43 on splits [0, 1, 2, 3].
data:
  name: citeseer
  normalize: false
  metric: null
model:
  kind: gcn
  hidden_channels: 32
  num_layers: 2
  input_dropout: 0.8
  dropout: 0.5
  act: elu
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
  lr: 0.012189172343621496
  weight_decay: 0.014388827841510687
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
