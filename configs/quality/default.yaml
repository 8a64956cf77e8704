rate:
  min_bpm: 35
  max_bpm: 200
