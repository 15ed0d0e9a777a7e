summary: Each of our samplers against the truth; the runs share the device, so ignore their times
tables: [gpu_samplers]
runs:
  - target: ill_conditioned_gaussian
    target.dimension: 4
    sampler:
      [nss_plus, nss, ns_rw, ns_rss, ns_gmc, ns_gmc2019, ais, smc_hmc, smc_irmh, smc_rw, smc_ss, smc_waste_free,
       parallel_tempering, slice, nuts, adjusted_mclmc, flow_vi, fab, pis, dds, cmcd, scld]
  # A matrix product, and indexing by data, are the likeliest not to repeat.
  - {target: [german_credit, brownian], sampler: nss_plus}
