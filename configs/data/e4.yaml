# A folder of Empatica recordings (zip, folder or avro).
# docs/datasets.md says how references beside them are named.
name: e4
root: ???
fs: null # for files that do not give their rate
column: null
polarity: auto # or up, down: which way the files' values go in systole
trust_reference: false # true also scores a constant or implausible reference
