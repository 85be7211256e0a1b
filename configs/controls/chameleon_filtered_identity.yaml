# Best of 60 trials: validation 47.39 on splits [0, 1, 2, 3].
data:
  name: chameleon_filtered
  normalize: false
  metric: null
model:
  kind: sheaf
  hidden_channels: 32
  num_layers: 1
  input_dropout: 0.7000000000000001
  dropout: 0.4
  act: null
  norm: null
  residual: false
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
  lr: 0.030356023627470176
  weight_decay: 0.01718938412478584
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
