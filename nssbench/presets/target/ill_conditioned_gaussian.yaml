_target_: nssbench.targets.synthetic.gaussians.ill_conditioned_gaussian
_about_:
  summary: A correlated Gaussian under a standard normal prior, any d
  label: Ill-conditioned Gaussian
  nats: 35
  microseconds: 0.05
dimension: 10
condition_number: 100.0
