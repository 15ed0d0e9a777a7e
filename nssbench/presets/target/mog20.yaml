_target_: nssbench.targets.synthetic.mixtures.mog20
_about_:
  summary: Five separated Gaussians with random covariances in a box, d = 20
  label: MoG (d = 20, 5 modes)
  nats: 60
  microseconds: 0.15
