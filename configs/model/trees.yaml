# Gradient-boosted trees on the features of ridge.
name: trees
_target_: ppg2abp.models.rivals.trees.BoostedTrees
trees: 100
leaves: 8
learning_rate: 0.05
feature_share: 0.3 # tried at each split
demographics: false # add age, male, height_cm and weight_kg
