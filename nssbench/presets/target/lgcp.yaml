_target_: nssbench.targets.bayesian.pines.lgcp
_about_:
  summary: A log-Gaussian Cox process of 126 Finnish pines, d = 1600
  label: LGCP (d = 1600)
  nats: 80
  microseconds: 50
whitened: false  # true makes the prior a standard normal
