site_name: napari-nlmsb
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Overview: index.md
  - Tutorial:
      - First steps: first-steps.md
  - Tasks:
      - Saving, and whole folders: saving.md
      - It looks wrong: looks-wrong.md
      - Seeing what the filter does: seeing.md
      - Measuring after denoising: measurements.md
      - Movies: movies.md
      - Stacks and odd pixels: stacks.md
      - Choosing a method and settings: choosing.md
      - Recipes, batches and clusters: batches.md
  - Reference:
      - File formats: formats.md
      - Settings: settings.md
      - Python reference: api.md
      - Benchmarks: benchmarks.md
      - What has changed: changes.md
  - Explanation:
      - How the noise is measured: noise.md
      - The method and its limits: method.md
      - The paper's experiments: paper.md
      - Map of the code: code.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            filters: ["!^_"]
            heading_level: 3
