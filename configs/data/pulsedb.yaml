# PulseDB's subset files, or its segment files with the info files that hold the splits.
name: pulsedb
root: ???
test: calfree # or aami; calbased shares its subjects with the training set
origin: all # or mimic, vitaldb
labels: abp # from each window's ABP; or published, PulseDB's SegSBP and SegDBP
