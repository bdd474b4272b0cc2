site_name: parenkf
site_description: An MPI-parallel ensemble Kalman filter for large state vectors
use_directory_urls: false  # so that the site can be read from a folder
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
extra_css: [site.css]
markdown_extensions:
  - toc: { permalink: true }
  - l2m4m:LaTeX2MathMLExtension  # equations become MathML, which needs no script
nav:
  - Start here: index.md
  - Tutorials:
      - quickstart.md
      - own_model.md
      - emulator.md
      - reconstruction.md
      - fit.md
      - plume.md
  - Your model:
      - ocean.md
      - wrf.md
      - restarts.md
      - cycling.md
      - programs.md
      - dart.md
      - centres.md
  - Your observations:
      - observations.md
      - archives.md
      - screening.md
      - quantities.md
      - columns.md
  - Your analysis:
      - methods.md
      - tuning.md
      - diagnostics.md
      - series.md
      - calibration.md
      - cluster.md
  - Reference:
      - settings.md
      - combinations.md
      - commands.md
      - summary.md
      - python.md
      - grids.md
      - formats.md
      - pieces.md
  - Explanation:
      - theory.md
      - experiments.md
      - algorithm.md
      - performance.md
      - references.md
  - Development:
      - extending.md
      - contributing.md
      - equations.md
