# Neural Sheaf Diffusion (Bodnar et al. 2022) with its authors' settings.
data:
  name: cornell
  normalize: true
model:
  conv: nsd
  act: elu
  family: diagonal
  add_signless: true
  stalk_dim: 5
  hidden_channels: 80
  num_layers: 2
  input_dropout: 0.2
  dropout: 0.7
optim:
  lr: 0.02
  weight_decay: 0.00069
  sheaf_weight_decay: 0.00032
  epochs: 500
  patience: 200
