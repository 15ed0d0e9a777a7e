_target_: nssbench.targets.bayesian.sp500.sp500
_about_:
  summary: Stochastic volatility of 100 days of S&P 500 returns, from Inference Gym, d = 103
  label: S&P500 (d = 103)
  nats: 25
  microseconds: 0.17
