summary: The sizes at which each part of the report is meant to take under ten minutes on an H100
rules:
  # The paper's three rivals took 44 minutes or more. Stopped early, they give the least that the lead can be.
  - where: {study: [gp_ultranest], sampler: [ultranest_population, ultranest, jaxns]}
    set: {max_seconds: 110}
  - where: {study: [gp_ultranest], sampler: [dynesty, nss_plus]}
    set: {seeds: 0}
