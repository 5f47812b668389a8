site_name: fishstream
site_description: Real-time fisheye and 360 video processor
use_directory_urls: false # so that a built site also opens from disk
hooks: [scripts/manual.py]
theme:
  name: mkdocs
  highlightjs: false # it would be loaded from another site
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Guides:
      - guides/convert.md
      - guides/preview.md
      - guides/recognition.md
      - guides/fitting.md
      - guides/seams.md
      - guides/time-lapse.md
      - guides/joining.md
      - guides/reframing.md
      - guides/stabilize.md
      - guides/frames.md
      - guides/colmap.md
      - guides/calibration.md
      - guides/live.md
      - guides/streaming.md
      - guides/serve.md
      - guides/recipes.md
      - guides/batches.md
      - guides/cluster.md
      - guides/export.md
  - Reference:
      - reference/commands.md
      - reference/projections.md
      - reference/cameras.md
      - reference/files.md
      - reference/tracks.md
      - reference/profiles.md
      - reference/lenses.md
      - reference/http.md
      - reference/library.md
      - reference/systems.md
      - reference/speed.md
  - Contributing: contributing.md
  - Architecture: architecture.md
