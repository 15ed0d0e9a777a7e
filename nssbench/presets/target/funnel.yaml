_target_: nssbench.targets.synthetic.funnels.funnel
_about_:
  summary: Neal's funnel as the paper ran it, d = 11
  label: Funnel (d = 11)
  nats: 40
  microseconds: 0.02
