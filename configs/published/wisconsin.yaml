# Neural Sheaf Diffusion (Bodnar et al. 2022) with its authors' settings.
data:
  name: wisconsin
  normalize: true
model:
  conv: nsd
  act: elu
  family: householder
  add_laplacian: true
  add_signless: true
  stalk_dim: 5
  hidden_channels: 160
  num_layers: 2
  dropout: 0.73
optim:
  lr: 0.02
  weight_decay: 0.00067
  epochs: 500
  patience: 200
