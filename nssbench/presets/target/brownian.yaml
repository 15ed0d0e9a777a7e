_target_: nssbench.targets.bayesian.brownian.brownian
_about_:
  summary: Brownian motion with unknown scales and a gap in the data, from Inference Gym, d = 32
  label: Brownian (d = 32)
  nats: 25
  microseconds: 0.05
