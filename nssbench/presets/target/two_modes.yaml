_target_: nssbench.targets.synthetic.two_modes.two_modes
_about_:
  summary: Two Gaussians of weights 2/3 and 1/3, at any distance and in any d
  label: Two modes
  nats: 15
  microseconds: 0.05
dimension: 16
distance: 16.0  # between the means
scale: null  # the sd of the starting distribution; null follows the distance
