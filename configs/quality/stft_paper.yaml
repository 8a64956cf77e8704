# The gate of Mahmoud (2024). The paper gives no frame or hop. Of 18 settings tried, these Hann
# frames, less their means, count about one column a beat at rest, as the paper intends. The counts
# are scaled for windows of another length than 8.192 s.
stft:
  frame_s: 0.256
  hop_s: 0.128
  threshold: 0.53  # 0.47 for its second participant
  min_count: 7
  max_count: 13  # its text also says 11
