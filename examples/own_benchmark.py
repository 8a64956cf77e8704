"""Put your own network through the benchmark: python own_benchmark.py DATA_FOLDER"""

import sys

from torch import manual_seed, nn

import ppg2abp

manual_seed(0)  # an instance starts from the weights that it was made with
pulse = nn.Sequential(nn.Conv1d(1, 16, 63, stride=4), nn.ReLU(), nn.AdaptiveAvgPool1d(1))
mine = {"name": "mine", "model": nn.Sequential(pulse, nn.Flatten(), nn.Linear(16, 2))}
settings = {"experiment": "benchmark", "data.root": sys.argv[1]}
scores = ppg2abp.compare([mine, "ridge"], output_dir="benchmark", settings=settings)
print(scores, scores.robustness, sep="\n")
