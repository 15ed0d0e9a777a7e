_target_: nssbench.targets.gp.gp_mauna_loa
_about_:
  summary: Hyperparameters of a spectral mixture GP on monthly CO2 at Mauna Loa, d = 12
  label: Mauna Loa (d = 12)
  nats: 80
  microseconds: 51
num_months: 552  # of 729; the paper gives no length, and this one comes near its ln Z
train_fraction: 0.7
noise_prior: log_sd  # the paper's text says log_variance
standardise_on: whole  # or train, which keeps the test part unseen
form: auto  # Toeplitz; gpjax gives the same values more slowly
