# Lines in the pulse arrival time and the heart rate. It needs an ECG.
name: pat
_target_: ppg2abp.models.rivals.arrival.PulseArrival
