site_name: pgmpy-fcover
site_description: Guaranteed bounds on the log partition function of pgmpy models
# Pages then also open straight from the disk.
use_directory_urls: false

nav:
  - Home: index.md
  - Guide: guide.md
  - Guarantees: guarantees.md
  - Tutorials:
      - First bounds: 01_first_bounds.md
      - Regions and covers: 02_regions_and_covers.md
      - A diagnosis: 03_bayesian_network.md
      - Image denoising and stereo: 04_image_denoising.md
      - Learning digits: 05_learning_digits.md
  - Method: method.md
  - Estimates and samples: sampling.md
  - Large models: large-models.md
  - Past one machine: workers.md
  - Most probable states: map.md
  - Many rows, many tables: batches.md
  - Training with PyTorch: torch.md
  - Learning: learning.md
  - The command: command.md
  - UAI files: files.md
  - Limits: limits.md
  - Benchmarks: benchmarks.md
  - Reproducing the paper: paper.md
  - API reference: api.md
  - Architecture: architecture.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]

extra:
  # RUN_NOTEBOOKS=false shows their stored output, for a quick preview.
  run_notebooks: !ENV [RUN_NOTEBOOKS, true]

hooks: [tools/formulas.py, tools/notebook_pages.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
