_target_: nssbench.targets.synthetic.shifted_mixtures.elbo_gmm40
_about_:
  summary: Forty unit Gaussians of Blessing et al. 2024, d = 2 or 50
  label: GMM-40
  nats: 40
  microseconds: 0.3
dimension: 2  # or 50
scale: 40.0  # the sd of the starting distribution
means: null  # your own instance: a .npy file with a row for each component
