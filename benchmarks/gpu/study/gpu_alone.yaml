summary: NSS, one seed at a time
tables: [gpu_alone]
runs:
  - {target: [mog10, gaussian20, german_credit], sampler: nss, sampler.as_published: true, seeds: 3}
