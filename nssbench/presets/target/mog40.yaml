_target_: nssbench.targets.synthetic.mixtures.mog40
_about_:
  summary: Forty separated Gaussians in a box, d = 2
  label: MoG (d = 2, 40 modes)
  nats: 4
  microseconds: 0.15
