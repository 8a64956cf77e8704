# Your own study: root is a manifest, or a folder with manifest.csv. See docs/datasets.md.
name: manifest
root: ???
trust_reference: false # true also scores a constant or implausible reference
