# A folder of Empatica recordings (zip, folder or avro).
# docs/datasets.md says how references beside them are named.
name: e4
root: ???
fs: null # for files that do not give their rate
column: null
polarity: auto # or up, down: which way the files' values go in systole
timezone: null # the wearers', as Europe/Berlin or +02:00; an E4's own clock is UTC
start: null # the time of the first sample, where root is one recording
time_column: null # a table's clock, or none to switch it off
time_unit: null # that clock's unit: ms, 2.5ms, 32768Hz
encoding: null # of tables that are not Unicode, if it is guessed wrongly: cp1252, cp1251, gbk...
trust_reference: false # true also scores a constant or implausible reference
