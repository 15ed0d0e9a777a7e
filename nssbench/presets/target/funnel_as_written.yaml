_target_: nssbench.targets.synthetic.funnels.funnel_as_written
_about_:
  summary: Neal's funnel as the paper's text describes it, d = 10
  label: Funnel as written (d = 10)
  nats: 45
  microseconds: 0.02
