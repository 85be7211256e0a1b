# Best of 60 trials: validation 42.83 on splits [0, 1, 2, 3].
data:
  name: chameleon_filtered
  normalize: false
  metric: null
model:
  kind: mlp
  hidden_channels: 32
  num_layers: 3
  input_dropout: 0.6000000000000001
  dropout: 0.5
  act: null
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
  lr: 0.014946090237506334
  weight_decay: 0.02718783691745765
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
