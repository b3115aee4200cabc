# `mkdocs serve` shows the manual, and `mkdocs build` writes it to site/. Both need the "docs" extra.
site_name: kbr-grid
site_description: Gap filling, interpolation and regridding of 2-D fields in xarray
strict: true
use_directory_urls: false
exclude_docs: tools/*.py
hooks: [docs/tools/site_hooks.py]
watch: [README.md, kbr_grid, notebooks]
extra_css: [tools/site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the theme's fonts would come from another host
  icon: {logo: material/grid}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # as GitHub spells anchors

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            members_order: source
            show_signature: false
            extensions: [docs/tools/docstrings.py]
            filters: ["!^_", "^__call__$"]

nav:
  - Start: index.md
  - How to:
      - Fill a cloudy series: how-to/cloudy-series.md
      - Run a daily job: how-to/daily-job.md
      - Rebuild a C3S anomaly: how-to/c3s-anomaly.md
      - Grid stations with height: how-to/stations-with-height.md
      - Regrid rain conservatively: how-to/conservative-rain.md
      - Downscale temperature with height: how-to/downscale-temperature.md
      - Currents and vorticity: how-to/currents-and-vorticity.md
      - Error bars and fronts: how-to/error-bars.md
      - Chlorophyll and rain: how-to/chlorophyll-and-rain.md
      - Run on a cluster: how-to/cluster.md
      - Cross-validate a fill: how-to/trust.md
      - Come from another tool: how-to/from-other-tools.md
  - Topics:
      - Grids, gaps and masks: grids.md
      - Series: series.md
      - Covariates and known errors: covariates.md
      - Outliers: outliers.md
      - Barriers: barriers.md
      - Stations: stations.md
      - Regridding: regridding.md
      - Downscaling: downscaling.md
      - Winds and currents: vectors.md
      - Derivatives: derivatives.md
      - Ensembles: ensembles.md
      - Errors and scores: scores.md
      - Files: files.md
  - Reference:
      - Python: reference.md
      - Command: command.md
      - Dashboard: dashboard.md
      - Plots: plots.md
      - Accepted inputs: inputs.md
  - Methods and evidence:
      - Method: method.md
      - Accuracy: accuracy.md
      - Speed: speed.md
      - Regridding: regridding-scores.md
      - The paper, recomputed: paper.md
  - Notebooks:
      - Quick start: notebooks/1_quickstart.md
      - Clouds, stations and dask: notebooks/2_clouds_stations_dask.md
      - The paper's experiments: notebooks/3_paper.md
      - Ensembles, currents and downscaling: notebooks/4_ensembles_vectors_downscaling.md
  - Contributing: code.md
