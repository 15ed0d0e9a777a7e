_target_: nssbench.targets.synthetic.mixtures.mog10
_about_:
  summary: Five separated Gaussians with random covariances in a box, d = 10
  label: MoG (d = 10, 5 modes)
  nats: 30
  microseconds: 0.1
