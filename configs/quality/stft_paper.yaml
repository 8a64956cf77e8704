# The gate of Mahmoud (2024). The paper gives no frame or hop: see docs/quality.md.
stft:
  frame_s: 0.256
  hop_s: 0.128
  threshold: 0.53  # 0.47 for its second participant
  min_count: 7
  max_count: 13  # its text also says 11
