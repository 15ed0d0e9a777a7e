_target_: nssbench.targets.synthetic.gaussians.gaussian20
_about_:
  summary: A narrow Gaussian off the centre of a standard normal prior, d = 20
  label: Gaussian (d = 20)
  nats: 50
  microseconds: 0.02
