_target_: nssbench.targets.synthetic.shifted_mixtures.fab_gmm40
_about_:
  summary: Forty Gaussians of Midgley et al. 2023 (FAB), d = 2
  label: FAB GMM-40 (d = 2)
  nats: 4
  microseconds: 0.15
scale: 40.0  # the sd of the starting distribution
