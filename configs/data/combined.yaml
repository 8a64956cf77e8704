# Several data sets together. Each has the keys of its own config:
#   +data.sets.icu.name=mimic3 +data.sets.icu.root=DIR
name: combined
sets: {}
