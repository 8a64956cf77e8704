# Your own study: root is a manifest, or a folder with manifest.csv. See docs/datasets.md.
name: manifest
root: ???
cuff: null # one sheet of readings, keyed by person; default: cuff.csv beside the manifest
timezone: null # the wearers', as Europe/Berlin or +02:00; an E4's own clock is UTC
time_column: null # a table's clock, or none to switch it off
time_unit: null # that clock's unit: ms, 2.5ms, 32768Hz
encoding: null # of tables that are not Unicode, if it is guessed wrongly: cp1252, cp1251, gbk...
trust_reference: false # true also scores a constant or implausible reference
