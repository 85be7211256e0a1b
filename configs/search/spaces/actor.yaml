model:
  num_layers: {low: 1, high: 2}
  input_dropout: {low: 0.0, high: 0.3, step: 0.1}
  dropout: {low: 0.0, high: 0.6, step: 0.1}
  act: [relu, elu]
  conv: [sheaf, nsd]
  family: [general, diagonal]
optim:
  lr: {low: 0.008, high: 0.04, log: true}
  weight_decay: {low: 0.0002, high: 0.002, log: true}
