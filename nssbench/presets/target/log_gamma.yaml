_target_: nssbench.targets.synthetic.log_gamma.log_gamma
_about_:
  summary: Log-gamma and normal factors with four modes, as in Lange 2023, any even d
  label: Log-gamma
  nats: 18
  microseconds: 0.05
dimension: 10  # Lange 2023 also has 30
