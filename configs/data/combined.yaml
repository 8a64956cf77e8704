# Several data sets together. Each has the keys of its own config:
#   +data.sets.icu.name=mimic3 +data.sets.icu.root=DIR
# One with `optional: true` is left out where its root does not exist.
name: combined
sets: {}
