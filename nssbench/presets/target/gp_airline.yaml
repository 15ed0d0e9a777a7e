_target_: nssbench.targets.gp.gp_airline
_about_:
  summary: Hyperparameters of a spectral mixture GP on monthly airline passengers, d = 12
  label: Airline Passengers (d = 12)
  nats: 38
  microseconds: 10
num_months: 144
train_fraction: 0.7
noise_prior: log_sd  # the paper's text says log_variance
standardise_on: whole  # or train, which keeps the test part unseen
form: auto  # Toeplitz; gpjax gives the same values more slowly
