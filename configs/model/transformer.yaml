# A transformer encoder on tokens of a quarter of a second.
name: transformer
_target_: ppg2abp.models.rivals.transformer.Transformer
widths: [24, 32, 48] # of the convolutions that make the tokens
kernel: 7
layers: 3
attention_heads: 4
stride: 4
derivatives: 3
dropout: 0.2
calibrated: true # adds the cascade's output for change within a person
