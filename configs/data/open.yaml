# The three openly licensed sets behind the shipped weights, as folders of one root.
name: combined
root: ???
sets:
  mimic-uci: {name: mimic3, root: "${data.root}/mimic-uci"}
  vitaldb: {name: vitaldb, root: "${data.root}/vitaldb"}
  icu-alarms: {name: mimic3, root: "${data.root}/icu-alarms"}
