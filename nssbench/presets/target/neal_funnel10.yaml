_target_: nssbench.targets.synthetic.funnels.neal_funnel10
_about_:
  summary: Neal's funnel with no bounds, d = 10
  label: Neal's funnel (d = 10)
  nats: 50
  microseconds: 0.02
scale: 5.0  # the sd of the starting distribution
