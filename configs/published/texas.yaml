# Neural Sheaf Diffusion (Bodnar et al. 2022) with its authors' settings.
data:
  name: texas
  normalize: true
model:
  conv: nsd
  act: elu
  family: householder
  sum_stalks: true
  stalk_dim: 3
  hidden_channels: 60
  num_layers: 4
  dropout: 0.7
optim:
  lr: 0.02
  weight_decay: 0.005
  epochs: 1500
  patience: 200
