_target_: nssbench.targets.bayesian.crowder.crowder_seeds
_about_:
  summary: Random-effects regression of Crowder's 21 plates of seeds, d = 26
  label: Seeds (d = 26)
  nats: 70
  microseconds: 0.1
scale: 5.0  # the sd of the starting distribution
