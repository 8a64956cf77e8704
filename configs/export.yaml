defaults:
  - run
  - _self_

checkpoint: default # a path or a shipped name
embeddings: false # true adds the output `embedding`
