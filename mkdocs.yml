site_name: statstoch
site_dir: build/site
strict: true
# The site can then be read from the disk, without a server.
use_directory_urls: false
hooks: [docs/site/hooks.py]
extra_css: [site/style.css]
exclude_docs: |
  site/*.py
  __pycache__/
not_in_nav: examples/
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            heading_level: 3
            members: false
            members_order: source
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_overloads: false
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}

nav:
  - Overview: index.md
  - Guide: [tutorial.md, responses.md, your-system.md, turbulence.md, your-data.md, examples.md, long-runs.md, gpu.md]
  - Background: [notation.md, method.md, accuracy.md, paper.md, performance.md]
  - Reference: [reference.md, commands.md, formats.md]
  - Development: [architecture.md, contributing.md]
