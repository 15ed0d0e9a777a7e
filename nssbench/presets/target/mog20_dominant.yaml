_target_: nssbench.targets.synthetic.mixtures.mog20_dominant
_about_:
  summary: mog20 and a sixth mode of far greater mass (a reconstruction), d = 20
  label: MoG (d = 20, 6 modes, reconstructed)
  nats: 68
  microseconds: 0.15
