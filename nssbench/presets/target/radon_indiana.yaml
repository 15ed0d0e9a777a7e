_target_: nssbench.targets.bayesian.radon.radon_indiana
_about_:
  summary: Hierarchical regression of radon in 1851 Indiana houses, from Inference Gym, d = 97
  label: RadonIndiana (d = 97)
  nats: 82
  microseconds: 0.07
