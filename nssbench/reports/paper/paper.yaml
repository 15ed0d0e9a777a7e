# The numbers printed in Yallup, Kroupa and Handley, "Nested Slice Sampling", TMLR 2026.
# They are for comparison only. Each is read as text, since its digits say how it was rounded.
# A count printed as "2 × 10⁶" among two-digit ones has its zero back. `seeds` is the runs behind a value.

blocks:
  - tables: [synthetic, mog40, mog10, funnel]
    seeds: 5
    columns: [likelihood_evals, sampling_seconds, ess_per_second, log_z, mmd_paper, sliced_w2_paper]
    rows:
      mog40/truth: [~, ~, ~, -9.21, 0.021 ± 0.009, 3.51 ± 0.71]
      mog40/slice: [6.6e4, 9.2, 1.1e3, ~, 0.027 ± 0.015, 3.84 ± 0.94]
      mog40/nuts: [4.4e4, 37, 2.7e2, ~, 2.8 ± 0.27, 34.7 ± 2.1]
      mog40/nss: [7.8e4, 5.1, 7.4e2, -9.19 ± 0.02, 0.029 ± 0.014, 4.06 ± 0.87]
      mog40/ns_rw: [6.4e4, 3.3, 1.1e3, -9.20 ± 0.04, 0.032 ± 0.012, 4.42 ± 0.63]
      mog40/smc_ss: [2.0e5, 5.9, 1.2e3, -9.20 ± 0.01, 0.036 ± 0.012, 4.43 ± 0.54]
      mog40/smc_rw: [1.9e5, 3.6, 2e3, -9.21 ± 0.01, 0.032 ± 0.012, 4.22 ± 0.75]
      mog40/smc_irmh: [1.9e5, 3.5, 2e3, -9.21 ± 0.01, 0.023 ± 0.008, 3.82 ± 0.79]
      mog40/smc_hmc: [1.9e5, 8.1, 8.6e2, -9.22 ± 0.06, 0.034 ± 0.019, 4.48 ± 1.2]

      mog10/truth: [~, ~, ~, -46.05, 0.036 ± 0.02, 4.70 ± 0.95]
      mog10/slice: [6.7e4, 9.5, 1.1e3, ~, 2.7 ± 0.24, 22.2 ± 0.53]
      mog10/nuts: [3.6e5, 89, 1.1e2, ~, 2.8 ± 0.06, 22.5 ± 0.12]
      mog10/nss: [1.5e6, 8.1, 9.9e2, -45.97 ± 0.11, 0.19 ± 0.05, 9.56 ± 0.89]
      mog10/ns_rw: [1.5e6, 5.3, 1.3e3, -46.09 ± 0.44, 0.94 ± 0.41, 15.4 ± 2.0]
      mog10/smc_ss: [2.6e6, 6.8, 4.4e2, -46.07 ± 0.05, 0.044 ± 0.03, 5.43 ± 1.4]
      mog10/smc_rw: [2.7e6, 4.1, 7.3e2, -47.93 ± 1.33, 1.9 ± 0.65, 19.0 ± 2.7]
      mog10/smc_irmh: [2.7e6, 4.4, 6.7e2, -46.88 ± 0.22, 0.93 ± 0.3, 15.3 ± 1.8]
      mog10/smc_hmc: [5.4e5, 8.5, 3.5e2, -46.13 ± 0.46, 0.5 ± 0.23, 12.3 ± 1.8]

      funnel/truth: [~, ~, ~, ~, 0.0083 ± 0.0015, 7.35 ± 0.40]
      funnel/nuts: [4.1e4, 20, 1e2, ~, 0.031 ± 0.004, 9.07 ± 0.03]
      funnel/slice: [5.8e4, 6.3, 1.6e3, ~, 0.041 ± 0.011, 9.22 ± 0.18]
      funnel/nss: [2.0e6, 7.7, 4e3, -62.34 ± 0.10, 0.033 ± 0.002, 9.17 ± 0.06]
      funnel/ns_rw: [2.2e6, 5.6, 5.9e3, -62.34 ± 0.05, 0.033 ± 0.003, 9.18 ± 0.06]
      funnel/smc_ss: [2.6e6, 6.3, 3.7e3, -62.63 ± 0.18, 0.033 ± 0.002, 9.08 ± 0.05]
      funnel/smc_rw: [2.5e6, 4.1, 5.6e3, -63.56 ± 0.17, 0.066 ± 0.005, 8.92 ± 0.01]
      funnel/smc_irmh: [2.6e6, 4.4, 5.3e3, -63.53 ± 0.10, 0.063 ± 0.003, 8.95 ± 0.03]
      funnel/smc_hmc: [5.2e5, 8.2, 2.9e3, -62.71 ± 1.42, 0.059 ± 0.010, 9.03 ± 0.22]

  - tables: [gym_all]
    seeds: 5
    columns: [likelihood_evals, sampling_seconds, ess_per_second, log_z, mmd, sliced_w2]
    rows:
      eight_schools/nss: [1.6e6, 10, 3.8e2, -36.15 ± 0.09, 0.0020 ± 0.0008, 0.86 ± 0.12]
      eight_schools/smc_rw: [6.6e6, 3.9, 4.2e3, -36.11 ± 0.16, 0.0018 ± 0.0008, 0.85 ± 0.07]
      eight_schools/smc_hmc: [6.8e6, 7.6, 2.3e3, -36.16 ± 0.10, 0.0020 ± 0.0003, 0.95 ± 0.09]
      german_credit/nss: [2.0e7, 16, 5.5e2, -529.12 ± 0.26, 0.0014 ± 0.0003, 0.0089 ± 0.0005]
      german_credit/smc_rw: [2.4e7, 6.7, 2.5e2, -529.53 ± 0.18, 0.0023 ± 0.0006, 0.011 ± 0.0010]
      german_credit/smc_hmc: [9.8e6, 11, 1.6e2, -529.19 ± 0.08, 0.0041 ± 0.0006, 0.013 ± 0.0007]
      sp500/nss: [3.7e7, 79, 1.1e2, -571.25 ± 0.18, 0.014 ± 0.002, 0.14 ± 0.008]
      sp500/smc_rw: [5.7e7, 53, 47, -572.87 ± 0.62, 0.023 ± 0.006, 0.18 ± 0.015]
      sp500/smc_hmc: [5.4e6, 90, 24, -571.02 ± 0.19, 0.0022 ± 0.0006, 0.072 ± 0.005]
      radon_indiana/nss: [1.2e8, 63, 2.6e2, -2591.13 ± 2.43, 0.0020 ± 0.0003, 0.029 ± 0.002]
      radon_indiana/smc_rw: [1.9e8, 29, 5.4e2, -3033.96 ± 376.35, 0.5 ± 0.55, 0.67 ± 0.47]
      radon_indiana/smc_hmc: [1.5e7, 14, 1.1e3, -2596.62 ± 8.59, 0.04 ± 0.039, 0.1 ± 0.051]

  - tables: [gp]
    seeds: 5
    columns: [log_z, sampling_seconds, ess, ess_per_second, test_nll, test_rmse]
    rows:
      gp_mauna_loa/nss: [874.42 ± 2.42, 423, 5511, 13, 38.01 ± 7.82, 0.25]
      gp_mauna_loa/smc_rw: [880.83 ± 1.36, 130, 495, 3.8, 57.87 ± 3.02, 0.25]
      gp_mauna_loa/smc_hmc: [875.34 ± 2.66, 100, 896, 9.0, 49.00 ± 12.31, 0.25]
      gp_mauna_loa/nuts: [~, 277, 1000, 3.6, 67.86 ± 52.42, 0.30]
      gp_airline/nss: [24.72 ± 0.57, 32, 4203, 131, 15.68 ± 0.77, 0.46]
      gp_airline/smc_rw: [24.02 ± 1.30, 13, 976, 75, 15.61 ± 0.80, 0.45]
      gp_airline/smc_hmc: [23.50 ± 0.92, 19, 563, 30, 15.24 ± 0.85, 0.44]
      gp_airline/nuts: [~, 117, 1000, 8.5, 25.23 ± 17.58, 0.49]

  - tables: [overhead]
    seeds: 5
    columns: [sampling_seconds, log_z]
    rows:
      gaussian20/nss: [21.52, -28.19 ± 0.14]
      gaussian20/nss/replay: [15.69, -27.92 ± 0.13]
      gaussian20/smc_irmh: [5.15, -28.35 ± 0.04]
      gaussian20/smc_irmh/replay: [4.49, -28.39 ± 0.06]
      gaussian20/ais: [3.76, -28.39 ± 0.10]
      gaussian20/truth: [~, -28.38]
      mog20_dominant/nss: [25.47, -72.49 ± 1.03]
      mog20_dominant/nss/replay: [18.65, -72.38 ± 0.98]
      mog20_dominant/smc_irmh: [5.51, -91.87 ± 0.06]
      mog20_dominant/smc_irmh/replay: [4.77, -91.93 ± 0.12]
      mog20_dominant/ais: [4.21, -91.83 ± 0.38]
      mog20_dominant/truth: [~, -73.68]

  # Printed as mean ± standard deviation, over a number of moves that is not given.
  - tables: [constrained_stats]
    seeds: ~
    columns: [evals_per_move, evals_spread]
    rows:
      10/slice: [4.9, 1.2]
      50/slice: [5.0, 1.2]
      100/slice: [5.1, 1.2]
      10/random_walk: [19.6, 30.7]
      50/random_walk: [25.3, 33.7]
      100/random_walk: [24.1, 32.7]

  - tables: [dimension_scaling]
    seeds: 10
    columns: [absolute_error]
    rows:
      mog10/nss: [0.19 ± 0.16]
      mog10/smc_rw: [2.64 ± 0.81]
      mog10/smc_hmc: [3.55 ± 6.19]
      mog20/nss: [0.35 ± 0.27]
      mog20/smc_rw: [7.86 ± 3.09]
      mog20/smc_hmc: [8.04 ± 6.05]

  - tables: [dimension_scaling]
    seeds: 1
    columns: [absolute_error]
    rows:
      mog10/nss/merged: [0.12]
      mog20/nss/merged: [0.02]

  # A row ends in m and k.
  - tables: [scaling]
    seeds: 1
    columns: [sampling_seconds, log_z, log_z_error, likelihood_evals]
    rows:
      gp_airline/nss/batch/1000/10: [152.3, 25.21, 0.17, 1.85e6]
      gp_airline/nss/batch/1000/50: [47.5, 24.88, 0.19, 1.82e6]
      gp_airline/nss/batch/1000/100: [30.2, 26.12, 0.18, 1.75e6]
      gp_airline/nss/batch/1000/250: [20.0, 26.03, 0.21, 1.61e6]
      gp_airline/nss/batch/1000/500: [15.6, 25.38, 0.19, 1.31e6]
      gp_airline/nss/batch/1000/750: [12.9, 24.19, 0.23, 1.02e6]
      gp_airline/nss/batch/1000/900: [11.6, 23.03, 0.38, 0.79e6]
      gp_airline/nss/population/100/50: [9.9, 22.57, 0.67, 0.15e6]
      gp_airline/nss/population/200/100: [10.7, 23.73, 0.40, 0.27e6]
      gp_airline/nss/population/500/250: [11.9, 25.27, 0.27, 0.67e6]
      gp_airline/nss/population/1000/500: [15.4, 24.97, 0.24, 1.33e6]
      gp_airline/nss/population/2000/1000: [22.2, 26.50, 0.14, 2.57e6]
      gp_airline/nss/population/4000/2000: [37.4, 26.21, 0.10, 5.15e6]
      german_credit/nss/batch/1000/10: [193.9, -528.99, 0.23, 21.5e6]
      german_credit/nss/batch/1000/50: [52.4, -529.17, 0.21, 21.1e6]
      german_credit/nss/batch/1000/100: [31.8, -529.00, 0.24, 20.5e6]
      german_credit/nss/batch/1000/250: [16.4, -529.62, 0.21, 19.0e6]
      german_credit/nss/batch/1000/500: [10.1, -529.91, 0.29, 16.0e6]
      german_credit/nss/batch/1000/750: [8.3, -529.77, 0.33, 11.9e6]
      german_credit/nss/batch/1000/900: [7.0, -529.95, 0.47, 8.6e6]
      german_credit/nss/population/100/50: [8.2, -528.09, 0.80, 1.6e6]
      german_credit/nss/population/200/100: [9.0, -529.56, 0.62, 3.2e6]
      german_credit/nss/population/500/250: [9.4, -528.43, 0.39, 7.7e6]
      german_credit/nss/population/1000/500: [9.9, -529.47, 0.25, 15.8e6]
      german_credit/nss/population/2000/1000: [10.7, -529.01, 0.19, 31.2e6]
      german_credit/nss/population/4000/2000: [12.6, -529.17, 0.13, 62.3e6]

  # The ± printed after ln Z is one run's own error.
  - tables: [gp_ultranest]
    seeds: 1
    columns: [log_z, log_z_error, sampling_seconds, likelihood_evals, test_nll, test_rmse]
    rows:
      gp_mauna_loa/nss: [870.02, 0.41, 227, 1050579, 32.6466, 0.2690]
      gp_mauna_loa/ultranest_population: [803.40, 0.73, 2813, 15823697, 141.1388, 0.3519]
      gp_mauna_loa/ultranest: [881.91, 0.69, 6785, 2711842, 50.6655, 0.2522]
      gp_mauna_loa/jaxns: [799.86, 0.36, 2611, 1977399, 125.1613, 0.4160]

# From the running text.
text:
  optimal_width: 1.36
  kappa: 1.3035
  plateau_steps: 7
  plateau_mmd: 0.11
  safe_batch_share: 0.5
  last_dimension_without_drift: 30
